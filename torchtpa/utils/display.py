"""Where pictures can be shown: on a screen, in a notebook, or only in files."""

import ctypes.util
import html
import os
import sys
from typing import Any

from torchtpa.utils.errors import InputError


def prepare_rendering(filming: bool) -> None:
    """Set up pygame and MuJoCo to draw. Call this first: they read the settings on import."""
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    if has_screen():
        return
    if not os.environ.get("SDL_VIDEODRIVER"):
        if not filming:
            raise InputError("There is no display for a window. Film it with --video out.gif.")
        os.environ["SDL_VIDEODRIVER"] = "offscreen"  # Under "dummy", some tasks draw nothing.
    # MuJoCo's default needs a screen.
    for library, backend in (("OSMesa", "osmesa"), ("EGL", "egl")):
        if ctypes.util.find_library(library):
            os.environ.setdefault("MUJOCO_GL", backend)


def mujoco_can_draw() -> bool:
    return has_screen() or bool(os.environ.get("MUJOCO_GL"))


def has_screen() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY")
    return sys.platform != "linux" or any(os.environ.get(name) for name in names)


def notebook_shell() -> Any:
    """Return IPython's shell if the program has imported it, and else None."""
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def in_notebook() -> bool:
    return hasattr(notebook_shell(), "kernel")


def show_in_notebook(*objects: Any, **options: Any) -> Any:
    return sys.modules["IPython"].display.display(*objects, **options)


def html_table(rows: dict[str, object]) -> str:
    cells = (
        f"<tr><th>{name}</th><td>{html.escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"
