"""Flags, made from the settings dataclass."""

import argparse
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from torchtpa.settings.schema import FIELDS, OPENING_SETTINGS, flag
from torchtpa.utils.errors import suggest
from torchtpa.utils.text import printable
from torchtpa.utils.values import Reader, read_value


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working whenever a new flag shared their first letters.
        super().__init__(allow_abbrev=False, **options)
        # This also accepts -1e3 and -inf as values.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            word = unknown[0].partition("=")[0]
            self.error(f"unknown argument {word!r}.{suggest(word, self._option_string_actions)}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        end = "" if message.endswith((".", "?")) else "."
        self.exit(2, f"error: {printable(message)}{end} See {self.prog} --help.\n")


def add_settings(parser: argparse.ArgumentParser, names: Iterable[str], title: str = "") -> None:
    """Add a flag for each of these settings.

    A flag that is not given stays None, so that the weaker layers of settings show through.
    """
    groups: dict[str, Any] = {}
    for name in names:
        about, shown, default = (FIELDS[name][key] for key in ("about", "shown", "default"))
        group = title or FIELDS[name]["group"]
        if group not in groups:
            groups[group] = parser.add_argument_group(group)
        options: dict[str, Any] = {"metavar": shown.removesuffix(" ...")}
        if shown.endswith("..."):
            options |= {"nargs": "*", "action": "extend"}
        elif not shown:
            one_way = name in ("no_preset", "quiet")
            options = {"action": "store_true" if one_way else argparse.BooleanOptionalAction}
        if default not in (None, False, (), {}) and not title and "(default: " not in about:
            about += f" (default: {'on' if default is True else default})"
        groups[group].add_argument(flag(name), default=None, help=about, **options)


def checked(read: Reader) -> Reader:
    """Return an argparse `type` that reads a value, and explains errors, as the settings do."""

    def convert(text: str) -> Any:
        try:
            return read_value(read, text, "it")
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the commands that open a trained policy."""
    about = "a run folder or a policy.pt; for eval and play, also a controller as file.py:function"
    parser.add_argument("path", metavar="RUN", help=about)
    add_settings(parser, OPENING_SETTINGS, "to name your own code again, or to change the task")
