"""Write torchtpa/keywords.py from the settings' schema and the signature of `CMAES`.

Editors and type checkers read source, so the names must stand in a file. A test keeps it current.
"""

import inspect
import textwrap
import typing
from pathlib import Path

from torchtpa.cmaes.strategy import CMAES
from torchtpa.settings.schema import FIELDS, Settings

FILE = Path(__file__).resolve().parents[1] / "torchtpa" / "keywords.py"
HEAD = '''"""The public functions' keywords, for editors. `make generated` writes this file."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def spelt_out(keywords: type) -> Callable[[Function], Function]:
    """Make `help` and notebooks show these keywords, with their defaults, in place of a **."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        kind, defaults = inspect.Parameter.KEYWORD_ONLY, DEFAULTS[keywords]
        more = [
            inspect.Parameter(name, kind, default=defaults.get(name), annotation=annotation)
            for name, annotation in keywords.__annotations__.items()
        ]
        function.__signature__ = signature.replace(parameters=[*own, *more])
        return function

    return decorate
'''
PATHS = ("out", "config", "resume")


def accepted(name: str, hint: object) -> str:
    """Return the types that a setting accepts, such as 1e6 for an integer, or 64 for a list."""
    shown = FIELDS[name]["shown"]
    if hint is bool or hint == bool | None:
        return "bool"
    if name == "init":
        return "Any"
    if name in PATHS:
        return "str | os.PathLike[str]"
    if shown[0] in "NX" and shown[1:2] in ("", "|", " "):
        words = ", ".join(
            f'"{word}"' for word in shown.split("|")[1:] or ["inf"] * (name == "target")
        )
        return (
            "float"
            + " | Sequence[float]" * shown.endswith("...")
            + f" | Literal[{words}]" * bool(words)
        )
    if name in ("env_kwargs", "ranges"):
        return "Mapping[str, Any] | str"
    return "str" if hint in (str, str | None) and name not in ("step_size", "device") else "Any"


def source() -> str:
    lines = [HEAD, "", "class TrainSettings(TypedDict, total=False):"]
    for name, hint in typing.get_type_hints(Settings).items():
        if name != "env":
            kind = accepted(name, hint)
            lines.append(f"    {name}: {kind}" + " | None" * (kind != "Any"))
            lines += textwrap.wrap(
                f'"""{FIELDS[name]["about"]}."""',
                100,
                initial_indent="    ",
                subsequent_indent="    ",
            )
    lines += ["", "", "class SearchOptions(TypedDict, total=False):"]
    for parameter in inspect.signature(CMAES).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY:
            hint = inspect.formatannotation(parameter.annotation).replace("typing.", "")
            lines.append(f"    {parameter.name}: {'Any' if '.' in hint else hint}")
    lines += ["", "", "DEFAULTS: dict[type, dict[str, Any]] = {  # Any other default is None."]
    for kind, defaults in (
        ("TrainSettings", train_defaults()),
        ("SearchOptions", search_defaults()),
    ):
        shown = {name: value for name, value in defaults.items() if value not in (None, (), {})}
        entries = (f"        {name!r}: {value!r}," for name, value in shown.items())
        lines += [f"    {kind}: {{", *(entry.replace("'", '"') for entry in entries), "    },"]
    return "\n".join([*lines, "}", ""])


def train_defaults() -> dict[str, object]:
    return {name: field["default"] for name, field in FIELDS.items()}


def search_defaults() -> dict[str, object]:
    """Return the defaults of `CMAES`, except those that `minimize` and its kin choose."""
    parameters = inspect.signature(CMAES).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    return defaults | {"step_size": "tpa-robust", "diagonal_decoding": True}


if __name__ == "__main__":
    FILE.write_text(source(), "utf-8")
