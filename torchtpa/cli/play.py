"""Watch a trained policy in a window, or film it."""

import argparse
from pathlib import Path
from typing import Any

from torchtpa.cli.flags import add_run_flags, checked
from torchtpa.utils.text import counted, printable
from torchtpa.utils.values import whole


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
    from torchtpa.runs.evaluation import play

    played = play(path, episodes=episodes, seed=seed, video=video, **settings)
    for number, (total, steps) in enumerate(played, 1):
        print(f"episode {number}: return {total:.5g} in {counted(steps, 'step')}")
    if video is not None:
        print(f"Wrote {printable(video)}")
