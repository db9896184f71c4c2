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
    """Show these in place of a function's ** wherever its signature is read, as in a notebook."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        kind, names = inspect.Parameter.KEYWORD_ONLY, keywords.__annotations__
        more = [inspect.Parameter(n, kind, default=..., annotation=names[n]) for n in names]
        function.__signature__ = signature.replace(parameters=[*own, *more])
        return function

    return decorate
'''
PATHS = ("out", "config", "resume")


def accepted(name: str, hint: object) -> str:
    """Wider than what a setting is stored as: 1e6 is a whole number, and one size a list."""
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
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    FILE.write_text(source(), "utf-8")
