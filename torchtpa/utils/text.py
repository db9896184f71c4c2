"""Text for the terminal, commands, folder names and Markdown. Users' text stays text in each."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO


def printable(text: object) -> str:
    """Spell control characters out, so that none can act on the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(line: str, stream: TextIO | None = None) -> None:
    """Print to a stream of any encoding."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    safe = printable(line).encode(encoding, "backslashreplace").decode(encoding)
    print(safe, file=stream, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 2 else f"{1000 * seconds:.0f} ms"


def command_line(*words: object) -> str:
    """Return a command that can be pasted into this platform's shell."""
    texts = [str(word) for word in words]
    if sys.platform == "win32":
        return subprocess.list2cmdline(texts)
    return " ".join(shlex.quote(text) if text.isprintable() else _escaped(text) for text in texts)


def as_argument(path: object) -> str:
    """Return a path that no program can take for a flag."""
    return os.path.join(".", str(path)) if str(path).startswith("-") else str(path)


def folder_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "-", text).strip("-.")[:60] or "run"


def code_block(text: str) -> str:
    """Return markdown that shows the text as it is.

    Unlike a fence, an indent cannot be closed early.
    """
    return "\n".join(f"    {printable(line)}" for line in text.splitlines())


def _escaped(text: str) -> str:
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(text)) + "'"


def program(name: str) -> str:
    """Return a program's name, or its path if the virtual environment is not active."""
    beside = shutil.which(name, path=Path(sys.executable).parent)
    if beside is None or beside == shutil.which(name):
        return name
    path = Path(beside)
    return str(path.relative_to(Path.cwd()) if path.parent.parent.parent == Path.cwd() else path)


def listed(names: Sequence[str], most: int = 4) -> str:
    """Name the first few, and count the rest."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
