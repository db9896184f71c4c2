"""Everything that an optimizer remembers, and its saved form."""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.covariances import find_model
from torchtpa.cmaes.generation import Distribution, Selection
from torchtpa.cmaes.guesses import Guesses
from torchtpa.cmaes.stopping import Monitor
from torchtpa.devices import precise_dtype
from torchtpa.errors import InputError

FORMAT = 1
OF_DISTRIBUTION = ("mean", "sigma", "scales", "path", "alpha_s", "memory", "model", "y_mean")
OF_STATE = ("monitor", "probes", "asked", "best_x", "best_f", "stop", "evaluations", "guesses")


class Phase(Enum):
    BETWEEN = auto()  # two generations: nothing is sampled yet
    CANDIDATES = auto()  # wait for their values, with any lagged probes after them
    PROBES = auto()  # wait for theirs, as a batch of their own


@dataclass
class State:
    settings: dict[str, Any]  # which a saved state must share
    box_names: Sequence[str | None]  # and one of these, as its bounds
    distribution: Distribution
    monitor: Monitor
    generator: torch.Generator
    model_is_open: bool = False  # the caller left it to "auto", so a saved state may bring its own
    phase: Phase = Phase.BETWEEN
    asked: bool = False  # whether the caller has the points that wait
    selection: Selection | None = None  # while its probes are out
    probes: Tensor | None = None  # that wait for their values
    best_x: Tensor | None = None
    best_f: float = math.inf
    stop: str | None = None
    evaluations: int = 0
    guesses: Guesses = field(default_factory=Guesses)


def save(state: State) -> dict[str, Any]:
    d, selection = state.distribution, state.selection
    return {
        "format": FORMAT,
        "settings": state.settings | {"bounds": state.box_names[0]},
        "device": d.mean.device.type,
        "generator": state.generator.get_state(),
        "ranks": selection and list(selection.ranks),
        "z_mean": selection and selection.z_mean.clone(),
        **_export(d, (*OF_DISTRIBUTION, "generation")),
        **_export(state, OF_STATE),
    }


def load(state: State, saved: Mapping[str, Any]) -> None:
    """All of it, or else nothing."""
    if not isinstance(saved, Mapping) or "format" not in saved:
        raise InputError("This is not a CMAES state. Pass what state_dict() returned.")
    if saved["format"] != FORMAT:
        raise InputError(f"The state has format {saved['format']!r}. Upgrade torchtpa.")
    before = save(state)
    try:
        _load(state, saved)
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        _load(state, before)
        raise InputError(f"The CMAES state is incomplete or damaged: {error!r}.") from error


def resized(saved: dict[str, Any], popsize: int) -> dict[str, Any]:
    """A state from between two generations, for an optimizer with another population size."""
    return saved | {"settings": saved["settings"] | {"popsize": popsize}}


def _load(state: State, saved: Mapping[str, Any]) -> None:
    # Earlier states knew of none of these.
    settings = {"integers": None, "diagonal_decoding": False, **saved["settings"]}
    saved = {"guesses": {"waiting": None, "playing": None}, **saved, "settings": settings}
    if state.model_is_open:
        _adopt_model(state, settings["covariance"])
    for name, value in (state.settings | {"bounds": state.box_names[0]}).items():
        if saved["settings"][name] not in (state.box_names if name == "bounds" else [value]):
            raise InputError(
                f"The state was saved with {name} {saved['settings'][name]}, but this "
                f"optimizer has {value}. Build it with the same settings."
            )
    d, device = state.distribution, state.distribution.mean.device
    _restore(d, (*OF_DISTRIBUTION, "generation"), saved, device)
    _restore(state, OF_STATE, saved, device)
    if state.best_x is not None:
        state.best_x = state.best_x.to(saved["best_x"].dtype)
    d.model.after_loading()

    state.phase, state.selection = Phase.BETWEEN if d.model.z is None else Phase.CANDIDATES, None
    if saved["ranks"] is not None:
        # The costs are not kept: a rule whose probes come afterwards judges by those alone.
        z_mean, y_mean = (_copy(saved[name], device) for name in ("z_mean", "y_mean"))
        state.selection = Selection([], list(saved["ranks"]), z_mean, y_mean)
        state.phase = Phase.PROBES

    stream = saved["generator"].cpu()
    if saved["device"] == device.type:
        state.generator.set_state(stream)
    else:  # another kind of device has another kind of generator
        state.generator.manual_seed(zlib.crc32(bytes(stream.tolist())))


def _adopt_model(state: State, name: str) -> None:
    """What "auto" takes above the full model has changed, and a search keeps what it began with."""
    d, both = state.distribution, ("diagonal", "low-rank")
    if name != state.settings["covariance"] in both and name in both:
        d.model = find_model(name, "")[1](d.constants, d.mean.device, d.model.sample_dtype)
        state.settings = state.settings | {"covariance": name}


def _export(owner: Any, names: Iterable[str]) -> dict[str, Any]:
    """Copies of these attributes. A part that lists its own in `_saved` becomes a dict."""
    values = {name: getattr(owner, name) for name in names}
    return {
        name: _export(value, value._saved) if hasattr(value, "_saved") else _copy(value)
        for name, value in values.items()
    }


def _restore(
    owner: Any, names: Iterable[str], saved: Mapping[str, Any], device: torch.device
) -> None:
    for name in names:
        part = getattr(owner, name)
        if hasattr(part, "_saved"):
            _restore(part, part._saved, saved[name], device)
        else:
            setattr(owner, name, _copy(saved[name], device))


def _copy(value: Any, device: torch.device | None = None) -> Any:
    if not isinstance(value, Tensor):
        return list(value) if isinstance(value, list) else value
    if device is None:
        return value.clone()
    return value.to(device, precise_dtype(device), copy=True)  # it may be from a narrower device
