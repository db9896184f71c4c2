"""Set up pygame and MuJoCo to draw, with or without a screen. Both read this when imported."""

import ctypes.util
import os
import sys

from torchtpa.errors import InputError


def prepare_rendering(filming: bool) -> None:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    if has_screen():
        return
    if not os.environ.get("SDL_VIDEODRIVER"):
        if not filming:
            raise InputError("There is no display for a window. Film it with --video out.gif.")
        os.environ["SDL_VIDEODRIVER"] = "offscreen"  # under "dummy", some tasks draw nothing
    # MuJoCo's default needs a screen.
    for library, backend in (("OSMesa", "osmesa"), ("EGL", "egl")):
        if ctypes.util.find_library(library):
            os.environ.setdefault("MUJOCO_GL", backend)


def mujoco_can_draw() -> bool:
    return has_screen() or bool(os.environ.get("MUJOCO_GL"))


def has_screen() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY")
    return sys.platform != "linux" or any(os.environ.get(name) for name in names)
