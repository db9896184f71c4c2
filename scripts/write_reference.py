"""Write docs/reference.md from the settings' schema and the public names' docstrings."""

import argparse
import dataclasses
import enum
import functools
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchtpa
from torchtpa.cli import COMMANDS
from torchtpa.settings.schema import FIELDS, OPENING_SETTINGS, flag
from torchtpa.utils.values import limits_of

FILE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
# The package's own parts call these, and users have no need to.
INNER_MEMBERS = (
    *("bounds", "coordinate", "ends", "start", "value"),
    *("network_state", "raw_inputs", "write_summary"),
)
# The page says this once, at its top.
USUAL_ERROR = "InputError: if an argument cannot be used."
HEAD = """# Reference

Every setting, command and public name. `make generated` writes this page from the code.
The names in `torchtpa.__all__` are the public interface, and the modules beneath may change.
`help()` on any of them also shows an example. An argument that cannot be used raises `InputError`.

## Settings

Each is a flag of `torchtpa train`. With underscores, it is a keyword of `train` and a TOML key.
A settings file is UTF-8, UTF-16 or UTF-32, of up to 64 KiB and 16 levels. A space may have 32.
The layerwise search of `optimize_module` takes a `popsize` up to 10,000 and a `sigma` up to 1e6.
"""


def cell(text: str) -> str:
    return text.replace("|", "\\|")


def settings() -> Iterator[str]:
    for group, names in itertools.groupby(FIELDS, lambda name: FIELDS[name]["group"]):
        yield from (
            f"### {group.capitalize()}",
            "",
            "| flag | default | meaning | limits |",
            "|---|---|---|---|",
        )
        for name in names:
            about, shown, default = (FIELDS[name][key] for key in ("about", "shown", "default"))
            about, _, worded = about.partition(" (default: ")
            if not worded and default not in (None, (), {}):
                worded = (
                    ("on" if default else "off") if isinstance(default, bool) else f"`{default}`)"
                )
            usage = f"{flag(name)} {shown}".strip()
            limits = re.sub(r"^from | up(?= to)", "", limits_of(FIELDS[name]["read"]))
            limits = limits.replace(f"{10**15:,}", "1e+15")
            yield f"| `{cell(usage)}` | {worded.removesuffix(')')} | {cell(about)} | {limits} |"
        yield ""


def commands() -> Iterator[str]:
    shared = ", ".join(f"`{flag(name)}`" for name in OPENING_SETTINGS)
    yield from ("## Commands", "", f"`eval`, `play` and `export` also take {shared}.", "")
    for name, command in COMMANDS.items():
        command.add_flags(parser := argparse.ArgumentParser(add_help=False))
        yield from (f"### `torchtpa {name}`", "", command.__doc__, "")
        for action in parser._actions:
            if (
                action.dest not in (FIELDS if name == "train" else OPENING_SETTINGS)
                or name == "plot"
            ):
                words = [*action.option_strings[:1], str(action.metavar or "")]
                yield f"- `{' '.join(words).strip()}`: {action.help}"
        yield ""


def signature(name: str, function: Any) -> str:
    """Return the signature as it stands in the source, but without annotations."""
    found = inspect.signature(function)
    if hasattr(function, "__signature__"):  # set by `spelt_out`
        bare = type(function)(
            function.__code__, {}, None, function.__defaults__, function.__closure__
        )
        bare.__kwdefaults__ = function.__kwdefaults__
        found = inspect.signature(bare)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return name + str(inspect.Signature(kept))


def prose(thing: Any) -> str:
    """Return a docstring as Markdown, with its sections as lists, and without its example."""
    text, *sections = re.split(r"(?m)^([A-Z]\w+):\n", inspect.cleandoc(thing.__doc__ or ""))
    parts = [text.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        body = re.sub(r"\n {4}(?=[^\s-])", " ", textwrap.dedent(body).strip())
        if title == "Returns":
            parts.append(f"It returns {body[0].lower()}{body[1:]}")
        elif title == "Raises" and body == USUAL_ERROR:
            continue
        elif title == "Raises":
            parts.append(re.sub(r"(?m)^(\w+): ", r"It raises `\1` ", body))
        elif title != "Example":
            parts.append(re.sub(r"(?m)^([\w*]+): ", r"- `\1`: ", body))
    return "\n\n".join(parts)


def members(kind: type) -> Iterator[str]:
    for name, member in (
        item
        for base in kind.__mro__[::-1]
        if "torchtpa" in base.__module__
        for item in vars(base).items()
    ):
        is_public = name[0] != "_" and name not in INNER_MEMBERS
        is_property = isinstance(member, property | functools.cached_property)
        if is_public and (is_property or inspect.isfunction(member)):
            shown = name if is_property else signature(name, member)
            about = " ".join(prose(member).split())
            yield f"- `.{shown}`{': ' * bool(about)}{about}"


def public_names() -> Iterator[str]:
    yield from ("## Functions and classes", "")
    for name in sorted(torchtpa.__all__, key=lambda name: (name[0].isupper(), name)):
        thing = getattr(torchtpa, name)
        yield from (f"### `{name}`", "")
        if isinstance(thing, enum.EnumType):
            yield from (prose(thing), "", ", ".join(f"`{member}`" for member in thing), "")  # type: ignore[var-annotated]
            continue
        if dataclasses.is_dataclass(thing):
            names = [f.name for f in dataclasses.fields(thing) if f.name[0] != "_"]
            if any(f"{name}: " not in (thing.__doc__ or "") for name in names):
                yield from (f"Fields: {', '.join(f'`{name}`' for name in names)}.", "")
        elif name != "Policy" and not name.endswith(
            ("Error", "Warning")
        ):  # which users do not build
            call = thing.__init__ if inspect.isclass(thing) else thing
            yield from (f"`{signature(name, call)}`", "")
        yield from (prose(thing), "")
        if inspect.isclass(thing) and name != "TPA" and (listed := list(members(thing))):
            yield from (*listed, "")


def source() -> str:
    return "\n".join([HEAD, *settings(), *commands(), *public_names()])


if __name__ == "__main__":
    FILE.write_text(source(), "utf-8")
