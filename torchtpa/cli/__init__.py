"""The `torchtpa` command. Each subcommand imports torch only when it runs, so help is instant."""

import io
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import torchtpa
from torchtpa.cli import evaluate, export, play, plot, train
from torchtpa.cli.flags import Parser
from torchtpa.utils.errors import InputError, RolloutError
from torchtpa.utils.text import printable

COMMANDS: dict[str, Any] = {
    "train": train,
    "eval": evaluate,
    "play": play,
    "export": export,
    "plot": plot,
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows cannot encode σ.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = Parser(prog="torchtpa", description=torchtpa.__doc__)
    parser.add_argument("--version", action="version", version=torchtpa.__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        command.add_flags(
            commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        )
    flags = vars(parser.parse_args(argv))
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return COMMANDS[flags.pop("command")].run(**flags) or 0
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
        except InputError as error:
            _show_error(error)
            return 2
        except RolloutError as error:
            _show_traceback(error.__cause__)
            _show_error(error)
        except OSError as error:
            _show_error(error)
        return 1


def _show_error(error: Exception) -> None:
    for line in (f"error: {error}", *getattr(error, "__notes__", ())):
        print(printable(line), file=sys.stderr)


def _show_traceback(error: BaseException | None) -> None:
    if error is not None:
        for line in "".join(traceback.format_exception(error)).splitlines():
            print(printable(line), file=sys.stderr)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    # Gymnasium colours its warnings.
    text = str(message).removeprefix("\x1b[33mWARN: ").removesuffix("\x1b[0m")
    print(f"notice: {printable(text)}", file=sys.stderr)
