"""Score a trained policy on fresh episodes."""

import argparse
import json
import math
from typing import Any

from torchtpa.cli.flags import add_run_flags, checked
from torchtpa.utils.text import counted, printable
from torchtpa.utils.values import whole


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser)
    episodes, seed = checked(whole(1, 10**6)), checked(whole(0))
    parser.add_argument(
        "--episodes", type=episodes, default=100, metavar="N", help="how many (default: 100)"
    )
    parser.add_argument(
        "--seed",
        type=seed,
        default=0,
        metavar="N",
        help="chooses the episodes, from among those that no training run plays",
    )
    parser.add_argument("--json", dest="as_json", action="store_true", help="print one JSON object")


def run(path: str, episodes: int, seed: int, as_json: bool, **settings: Any) -> None:
    from torchtpa.runs.evaluation import evaluate

    score = evaluate(path, episodes=episodes, seed=seed, **settings)
    low, high = score.interval
    finite = [value for value in score.returns if math.isfinite(value)] or [math.nan]
    if as_json:
        numbers = {
            "mean": score.mean,
            "std": score.std,
            "min": min(finite),
            "max": max(finite),
            "worst_tenth": score.worst_tenth,
        }
        report = {
            "env": score.env,
            "episodes": episodes,
            "broken_episodes": score.broken_episodes,
            "cut_episodes": score.cut_episodes,
            "seed": seed,
        }
        report |= {name: _or_null(value) for name, value in numbers.items()}
        report["success_rate"] = score.success_rate
        report["ci95"] = [_or_null(low), _or_null(high)]
        report["returns"] = [_or_null(value) for value in score.returns]
        print(json.dumps(report))
        return
    print(f"{printable(score.env)}, {counted(episodes, 'fresh episode')}")
    print(f"mean return    {score.mean:.5g}")
    if len(finite) > 1:
        print(f"95 % interval  {low:.5g} to {high:.5g}")
        print(f"spread         std {score.std:.3g}, from {min(finite):.5g} to {max(finite):.5g}")
        print(f"worst tenth    {score.worst_tenth:.5g}")
    if score.success_rate is not None:
        print(f"success rate   {100 * score.success_rate:.3g} %")
    if score.broken_episodes:
        print(
            f"left out       {counted(score.broken_episodes, 'episode')} that met NaN or infinity"
        )
    if score.cut_episodes:
        cut = counted(score.cut_episodes, "episode")
        print(f"cut short      {cut}, by a limit that --max-episode-steps sets")


def _or_null(value: float) -> float | None:
    return value if math.isfinite(value) else None
