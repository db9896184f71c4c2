"""Whether this is a notebook, and showing things there. IPython is never imported first by us."""

import html
import sys
from typing import Any


def shell() -> Any:
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def is_running() -> bool:
    return hasattr(shell(), "kernel")


def display(*objects: Any, **options: Any) -> Any:
    return sys.modules["IPython"].display.display(*objects, **options)


def table(rows: dict[str, object]) -> str:
    cells = (
        f"<tr><th>{name}</th><td>{html.escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"
