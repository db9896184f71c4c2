import ctypes.util
import os
import sys

import pytest

from torchtpa import InputError
from torchtpa.utils.display import mujoco_can_draw, prepare_rendering


@pytest.fixture
def machine(monkeypatch):
    def set_up(libraries=(), platform="linux", **variables):
        monkeypatch.setattr(os, "environ", variables)
        monkeypatch.setattr(sys, "platform", platform)
        monkeypatch.setattr(ctypes.util, "find_library", lambda name: name in libraries)
        return variables

    return set_up


def test_a_window_needs_a_screen(machine):
    machine(DISPLAY="")
    with pytest.raises(InputError, match="--video"):
        prepare_rendering(filming=False)


@pytest.mark.parametrize(
    "screen", [{"DISPLAY": ":0"}, {"WAYLAND_DISPLAY": "wayland-0"}, {"platform": "darwin"}]
)
def test_a_screen_is_left_to_the_usual_drivers(machine, screen):
    variables = machine(["EGL"], **screen)
    prepare_rendering(filming=False)
    assert not variables.keys() & {"SDL_VIDEODRIVER", "MUJOCO_GL"}
    assert mujoco_can_draw()


@pytest.mark.parametrize(
    ("libraries", "backend"), [(["EGL", "OSMesa"], "osmesa"), (["EGL"], "egl"), ([], None)]
)
def test_filming_without_a_screen_takes_what_is_installed(machine, libraries, backend):
    variables = machine(libraries)
    prepare_rendering(filming=True)
    assert (variables["SDL_VIDEODRIVER"], variables.get("MUJOCO_GL")) == ("offscreen", backend)
    assert mujoco_can_draw() == (backend is not None)


def test_the_users_own_drivers_stand(machine):
    variables = machine(["OSMesa"], SDL_VIDEODRIVER="kmsdrm", MUJOCO_GL="egl")
    prepare_rendering(filming=False)
    assert (variables["SDL_VIDEODRIVER"], variables["MUJOCO_GL"]) == ("kmsdrm", "egl")
