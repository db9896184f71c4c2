"""Watch a trained policy in a window, or film it."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

from torchtpa.cli.flags import add_run_flags, checked
from torchtpa.errors import InputError
from torchtpa.runs.display import prepare_rendering
from torchtpa.settings.values import whole
from torchtpa.text import counted, printable


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser)
    episodes, seed = checked(whole(1, 10**6)), checked(whole(0))
    parser.add_argument(
        "--video", type=Path, metavar="FILE", help="write a .gif or .mp4; needs no display"
    )
    parser.add_argument(
        "--episodes", type=episodes, default=1, metavar="N", help="how many (default: 1)"
    )
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help="picks the episodes")


def run(path: str, video: Path | None, episodes: int, seed: int, **settings: Any) -> None:
    prepare_rendering(filming=video is not None)
    from torchtpa.rollouts.seeds import Purpose, episode_seeds
    from torchtpa.runs.saved_run import SavedRun
    from torchtpa.runs.viewing import Film, make_viewable, show_episode

    saved = SavedRun(path, settings)
    with contextlib.ExitStack() as stack:
        if (task := saved.open(stack).task) is None:
            raise InputError(
                "A vector environment cannot be watched. Name a single one with --env."
            )
        film = None if video is None else stack.enter_context(Film(video))
        for number, episode_seed in enumerate(episode_seeds(seed, Purpose.LATER, 0, episodes), 1):
            with make_viewable(task, "human" if film is None else "rgb_array") as env:
                total, steps = show_episode(saved.policy, env, int(episode_seed), film)
            print(f"episode {number}: return {total:.5g} in {counted(steps, 'step')}")
    if video is not None:
        print(f"Wrote {printable(video)}")
