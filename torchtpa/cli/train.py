"""Train a policy on a Gymnasium task."""

import argparse
import signal
from typing import Any

from torchtpa.cli.flags import add_settings
from torchtpa.cmaes.reasons import StopReason
from torchtpa.settings.schema import FIELDS

EXIT_CODES = {StopReason.INTERRUPTED: 128 + signal.SIGINT, StopReason.NO_FINITE_VALUE: 1}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --env ENV [options]\n       %(prog)s --resume DIR [options]"
    parser.epilog = (
        "A flag beats --config, which beats the task's preset, which beats the defaults."
    )
    parser.add_argument(
        "--seeds",
        nargs="+",
        metavar="N",
        help="train this many seeds side by side, or these seeds, and give their median",
    )
    add_settings(parser, FIELDS)


def run(seeds: list[str] | None, **settings: Any) -> int:
    from torchtpa.training import api, many

    if seeds or many.is_set(settings["resume"]):
        results = many.run(settings, seeds and (seeds[0] if len(seeds) == 1 else seeds))
        return max(EXIT_CODES.get(result.stop_reason, 0) for result in results)
    return EXIT_CODES.get(api.run(settings, default_workers="auto").stop_reason, 0)
