"""Score a trained policy on fresh episodes."""

import argparse
import json
import math
from typing import Any

from torchtpa.cli.flags import add_run_flags, checked
from torchtpa.settings.values import whole
from torchtpa.text import counted, printable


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
        help="picks the episodes; no run has played any",
    )
    parser.add_argument("--json", dest="as_json", action="store_true", help="print one JSON object")


def run(path: str, episodes: int, seed: int, as_json: bool, **settings: Any) -> None:
    from torchtpa.runs.saved_run import SavedRun
    from torchtpa.runs.score import Score

    saved = SavedRun(path, settings)
    task, returns = saved.evaluate(episodes, seed)
    score = Score.of(returns)
    low, high = score.interval()
    finite = [value for value in returns.tolist() if math.isfinite(value)] or [math.nan]
    if as_json:
        numbers = {
            "mean": score.mean,
            "std": score.deviation,
            "min": min(finite),
            "max": max(finite),
        }
        report = {"env": task, "episodes": episodes, "broken_episodes": score.broken, "seed": seed}
        report |= {name: _or_null(value) for name, value in numbers.items()}
        report["ci95"] = [_or_null(low), _or_null(high)]
        report["returns"] = [_or_null(value) for value in returns.tolist()]
        print(json.dumps(report))
        return
    print(f"{printable(task)}, {counted(episodes, 'fresh episode')}")
    print(f"mean return    {score.mean:.5g}")
    if score.episodes > 1:
        print(f"95 % interval  {low:.5g} to {high:.5g}")
        print(
            f"spread         std {score.deviation:.3g}, from {min(finite):.5g} to {max(finite):.5g}"
        )
    if score.broken:
        print(f"left out       {counted(score.broken, 'episode')} that met NaN or infinity")


def _or_null(value: float) -> float | None:
    return value if math.isfinite(value) else None
