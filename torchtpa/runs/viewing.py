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
from torchtpa.tasks.single_envs import one_reward
from torchtpa.tasks.task import Task, try_make
from torchtpa.utils.display import mujoco_can_draw
from torchtpa.utils.errors import InputError, import_extra, install_hint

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


def show_episode(policy: Policy, env: gym.Env, seed: int, film: Film | None) -> tuple[float, int]:
    """Play and render one episode. Return its return and its length."""
    policy.reset()
    total, steps, done = 0.0, 0, False
    try:
        observation, info = env.reset(seed=seed)
        while not done:
            if film is not None:
                film.add(env)
            mask = None if policy.ignores_masks else policy.decoder.mask_in(info)
            action = policy.act(observation, mask)
            observation, reward, terminated, truncated, info = env.step(action)
            total, steps, done = total + one_reward(reward), steps + 1, terminated or truncated
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f"Rendering needs a missing package. {install_hint('video')}") from error
    return total, steps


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
