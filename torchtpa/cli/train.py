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
    add_settings(parser, FIELDS)


def run(**settings: Any) -> int:
    from torchtpa.training import api

    return EXIT_CODES.get(api.run(settings, default_workers="auto").stop_reason, 0)
