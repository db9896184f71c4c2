"""Everything that an optimizer remembers, and its saved form."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from torchtpa import compat
from torchtpa.cmaes.covariances.diagonal import DiagonalCovariance
from torchtpa.cmaes.covariances.low_rank import LowRankCovariance
from torchtpa.cmaes.covariances.whitened import WhitenedCovariance
from torchtpa.cmaes.generation import Distribution, Selection
from torchtpa.cmaes.injection import Injections
from torchtpa.cmaes.stopping import Monitor
from torchtpa.utils.devices import precise_dtype
from torchtpa.utils.errors import InputError
from torchtpa.utils.stateful import Stateful

CHEAP_MODELS = {
    "diagonal": DiagonalCovariance,
    "low-rank": LowRankCovariance,
    "whitened": WhitenedCovariance,
}


class Phase(Enum):
    BETWEEN = auto()  # Nothing has been sampled for the next generation yet.
    CANDIDATES = auto()  # The candidates, and any lagged probes, wait for their values.
    PROBES = auto()  # The probes wait for their values, as a batch of their own.


@dataclass
class State(Stateful):
    """The whole state of a `CMAES`: its distribution, and how far ask and tell have got."""

    saved = ("monitor", "probes", "asked", "best_x", "best_f", "stop", "evaluations", "injections")

    settings: dict[str, Any]  # A saved state must have the same settings.
    # A saved state must have one of these as the fingerprint of its bounds.
    box_names: Sequence[str | None]
    distribution: Distribution
    monitor: Monitor
    generator: torch.Generator
    model_is_open: bool = False  # With "auto", a saved state may bring its own covariance model.
    phase: Phase = Phase.BETWEEN
    asked: bool = False  # whether the caller has the points that wait
    selection: Selection | None = None  # the generation whose probes await their values
    probes: Tensor | None = None  # the probes that await their values
    best_x: Tensor | None = None
    best_f: float = math.inf
    stop: str | None = None
    evaluations: int = 0
    injections: Injections = field(default_factory=Injections)

    def state_dict(self) -> dict[str, Any]:
        d, selection = self.distribution, self.selection
        return {
            "format": compat.CMAES_FORMAT,
            "settings": self.settings | {"bounds": self.box_names[0]},
            "device": d.mean.device.type,
            "generator": self.generator.get_state(),
            "ranks": selection and list(selection.ranks),
            "z_mean": selection and selection.z_mean.clone(),
            **d.state_dict(),
            **super().state_dict(),
        }

    def load_checked(self, state: Mapping[str, Any]) -> None:
        """Load all of it, or else nothing."""
        before, settings, model = self.state_dict(), self.settings, self.distribution.model
        try:
            state = compat.upgraded_cmaes_state(state)
            self.adopt_model(state["settings"]["covariance"])
            self._require_settings(state["settings"])
            self._load(state)
        except (InputError, KeyError, TypeError, AttributeError, RuntimeError) as error:
            self.settings, self.distribution.model = settings, model
            self._load(before)
            if isinstance(error, InputError):
                raise
            raise InputError(f"The CMAES state is incomplete or damaged: {error!r}.") from error

    def adopt_model(self, name: str) -> None:
        """Switch to a saved search's covariance model, if "auto" had chosen a cheap one."""
        d, own = self.distribution, self.settings["covariance"]
        if self.model_is_open and name != own and {name, own} <= CHEAP_MODELS.keys():
            d.model = CHEAP_MODELS[name](d.constants, d.mean.device, d.model.sample_dtype)
            self.settings = self.settings | {"covariance": name}

    def _require_settings(self, settings: Mapping[str, Any]) -> None:
        for name, value in (self.settings | {"bounds": self.box_names[0]}).items():
            if settings[name] not in (self.box_names if name == "bounds" else [value]):
                raise InputError(
                    f"The state was saved with {name} {settings[name]}, but this "
                    f"optimizer has {value}. Build it with the same settings."
                )

    def _load(self, state: Mapping[str, Any]) -> None:
        d, device = self.distribution, self.distribution.mean.device

        # The state may come from a device with another precision.
        def here(tensor: Tensor) -> Tensor:
            return tensor.to(device, precise_dtype(device), copy=True)

        d.load_state_dict(state, here)
        self.load_state_dict(state, here)
        if self.best_x is not None:
            self.best_x = self.best_x.to(state["best_x"].dtype)
        d.model.after_loading()

        self.phase, self.selection = Phase.BETWEEN if d.model.z is None else Phase.CANDIDATES, None
        if state["ranks"] is not None:
            # The costs are not stored, since a rule whose probes come afterwards needs only the
            # probes' values.
            means = here(state["z_mean"]), here(state["y_mean"])
            self.phase, self.selection = Phase.PROBES, Selection([], list(state["ranks"]), *means)

        stream = state["generator"].cpu()
        if state["device"] == device.type:
            self.generator.set_state(stream)
        else:  # Another kind of device has another kind of generator.
            self.generator.manual_seed(zlib.crc32(bytes(stream.tolist())))


def resized(state: dict[str, Any], popsize: int) -> dict[str, Any]:
    """Adapt a state from between two generations to another population size."""
    return state | {"settings": state["settings"] | {"popsize": popsize}}
