"""Play single episodes to be looked at, and write them as a video."""

import contextlib
import inspect
import math
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import EpisodeError
from torchtpa.runs.controller import Controller, steps_of
from torchtpa.tasks.task import Task, try_make
from torchtpa.tasks.team import agent_in_turn
from torchtpa.utils.display import mujoco_can_draw
from torchtpa.utils.errors import InputError, import_extra, install_hint
from torchtpa.utils.parameters import copy_module

GIF_FPS = 25  # Browsers slow down a GIF that asks for many more frames a second.
HOW_TO_RENDER = "It must accept render_mode, and render() must return an RGB array for rgb_array."


class Film(contextlib.ExitStack):
    """A video file, which appears under its name only when it is complete."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        if path.suffix.lower() not in (".gif", ".mp4"):
            raise InputError(f"--video must end in .gif or .mp4, not {path.name!r}.")
        self.imageio = import_extra("imageio.v2", "video")
        self.is_gif = path.suffix.lower() == ".gif"
        if not self.is_gif:
            import_extra("imageio_ffmpeg", "video")
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = self.enter_context(tempfile.TemporaryDirectory(dir=path.parent, prefix=".film-"))
        self.draft = Path(folder, f"draft{path.suffix.lower()}").resolve()
        self.push(lambda failed, *_: None if failed else os.replace(self.draft, path))
        self.writer: Any = None
        self.frames = 0

    def add(self, env: gym.Env) -> None:
        fps = env.metadata.get("render_fps") or 30
        every = math.ceil(fps / GIF_FPS) if self.is_gif else 1
        self.frames += 1
        if (self.frames - 1) % every:
            return
        frame = _render(env)
        if self.writer is None:
            gif = {"duration": 1000 * every / fps, "loop": 0}
            mp4 = {"fps": fps, "macro_block_size": 2, "ffmpeg_log_level": "error"}
            self.writer = self.imageio.get_writer(self.draft, **(gif if self.is_gif else mp4))
            self.callback(self.writer.close)
        self.writer.append_data(frame)


def make_viewable(task: Task, mode: str) -> gym.Env:
    takes_mode = isinstance(task.source, str) or any(
        p.name == "render_mode" or p.kind is p.VAR_KEYWORD
        for p in inspect.signature(task.source).parameters.values()
    )
    # Any problem that matters is raised below, as an error.
    with warnings.catch_warnings(action="ignore"):
        env = try_make(task, render_mode=mode) if takes_mode else try_make(task)
    if not takes_mode:
        env.unwrapped.render_mode = mode
    modes = env.metadata.get("render_modes") or ()
    if mode == "human" and mode not in modes:
        env.close()
        if "rgb_array" not in modes:
            raise InputError(f"{task.name} lists no render_modes in its metadata. {HOW_TO_RENDER}")
        return gym.wrappers.HumanRendering(make_viewable(task, "rgb_array"))
    return env


def show_episode(
    player: Policy | Controller, env: gym.Env, seed: int, film: Film | None
) -> tuple[float, int]:
    """Play and render one episode. Return its return and its length."""
    player.reset()
    policies: dict[Any, Policy] = {}  # Each agent of a team has a memory of its own.

    def act(observation: Any, info: Any) -> Any:
        if film is not None:
            film.add(env)
        if isinstance(player, Controller):
            return player.act(observation)
        mask = None if player.ignores_masks else player.decoder.mask_in(info)
        if (agent := agent_in_turn(env)) not in policies:
            policies[agent] = copy_module(player)
        return policies[agent].act(observation, mask)

    try:
        rewards = [step.reward for step in steps_of(env, seed, act)]
    except EpisodeError as error:
        if isinstance(error.__cause__, gym.error.DependencyNotInstalled):
            hint = install_hint("video")
            raise InputError(f"Rendering needs a missing package. {hint}") from error.__cause__
        raise
    return sum(rewards), len(rewards)


def _render(env: gym.Env) -> np.ndarray:
    if "mujoco" in type(env.unwrapped).__module__ and not mujoco_can_draw():
        raise InputError(
            "MuJoCo needs OpenGL to film without a display. Install libosmesa6 or libegl1."
        )
    try:
        frame = env.render()
    except NotImplementedError:
        frame = None
    if not isinstance(frame, np.ndarray) or frame.ndim not in (2, 3):
        raise InputError(f"The environment gave no picture. {HOW_TO_RENDER}")
    return frame.astype(np.uint8)
