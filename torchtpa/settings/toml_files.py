"""Settings files: reading them as editors save them, and writing config.toml."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from torchtpa import compat
from torchtpa.settings.schema import read_settings
from torchtpa.utils import user_code
from torchtpa.utils.errors import InputError
from torchtpa.utils.values import DEEPEST, depth

LARGEST = 64 * 1024  # bytes
REFERENCES = ("env", "agent", "tensor_env", "vector_env", "eval_env", "curriculum")
PATHS = (*REFERENCES, "init", "out", "resume")


class Stored(dict[str, Any]):
    """Settings that the user did not write: an earlier run's, or a preset's."""


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST + 1)
    except OSError as error:
        raise InputError(f"The settings file {path} cannot be read: {error.strerror}.") from None
    if len(content) > LARGEST:
        raise InputError(f"{path} is over {LARGEST // 1024} KiB, the limit for a settings file.")
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        # tomllib needs memory by the square of a dotted key's length.
        if any(line.count(".") > 1000 for line in text.split("\n")):
            raise RecursionError
        table = tomllib.loads(text)
        if depth(table) > DEEPEST + 3:
            raise RecursionError
    except RecursionError:
        raise InputError(f"{path} is nested deeper than the limit of {DEEPEST} levels.") from None
    except ValueError as error:
        hint = " Write Windows paths in single quotes." if "\\" in text else ""
        hint += " Use straight quotes." if set(text) & set("“”‘’") else ""
        hint += _invisible_character(text, str(error))
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    stored = compat.upgraded_config(table, path)
    for name in PATHS if stored is None else ():
        if isinstance(table.get(name), str) and re.search("[\b\t\n\f\r]", table[name]):
            raise InputError(
                f"{path}: {name} is {table[name]!r}, as a backslash in double quotes begins a "
                "special character. Write Windows paths in single quotes."
            )
    settings = read_settings(table if stored is None else stored, str(path))
    return anchor(settings if stored is None else Stored(settings), path.parent)


def format_toml(settings: Mapping[str, Any]) -> str:
    def fits(value: Any) -> Any:
        try:
            tomli_w.dumps({"value": value})
        except TypeError:  # TOML has no null, but a table may also be given as JSON text
            return [fits(item) for item in value] if isinstance(value, list) else json.dumps(value)
        return value

    return tomli_w.dumps({name: fits(value) for name, value in settings.items()})


def anchor(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make the paths to files in `folder` absolute, so that they hold from anywhere."""

    def absolute(file: str) -> str:
        path = folder / Path(file).expanduser()
        return str(path.resolve()) if path.exists() else file

    def reference(value: Any) -> Any:
        if isinstance(value, dict):
            return value | {"class": reference(value["class"])}
        if user_code.names_file(value):
            file, _, name = value.rpartition(":")
            return f"{absolute(file)}:{name}"
        is_toml = isinstance(value, str) and value.lower().endswith(".toml")
        return absolute(value) if is_toml else value

    change: dict[str, Any] = dict.fromkeys(REFERENCES, reference)
    change["init"] = lambda init: reference(absolute(init)) if isinstance(init, str) else init
    change["wrappers"] = lambda wrappers: tuple(map(reference, wrappers))
    return type(settings)({n: change[n](v) if n in change else v for n, v in settings.items()})


def _invisible_character(text: str, message: str) -> str:
    """Name a character in the faulty line that only looks like a space, if there is one."""
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    for character in line:
        if not character.isascii() and unicodedata.category(character) in ("Zs", "Zl", "Zp", "Cf"):
            name = unicodedata.name(character).lower().replace("no-break", "non-breaking")
            return f" That line has a {name} (U+{ord(character):04X}). Type a plain space instead."
    return ""
