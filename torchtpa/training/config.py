"""A run's complete configuration. Nothing in it is None or "auto", and nothing in it changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchtpa.cmaes.rules import Rule


@dataclass(frozen=True)
class PolicyInfo:
    """What the defaults need to know about the network with which a run begins."""

    weights: int  # how many weights the search may move
    inputs: tuple[int, ...]  # the places in the flat observation that it learns from
    is_recurrent: bool


@dataclass(frozen=True)
class EpisodeConfig:
    """How CMA-ES searches on whole episodes. A count of 0 turns its feature off."""

    sigma: float
    sigma_limits: tuple[float, float]
    popsize: int
    max_popsize: int
    episodes: int  # how many episodes each candidate plays at first
    max_episodes: int
    stall_generations: int
    rival_sigma: float
    rival_hidden: int
    rule: Rule
    covariance: str
    decomposition: str
    restarts: int
    patience: int
    horizon: int
    horizon_doubling: int


@dataclass(frozen=True)
class SegmentConfig:
    """How the search on segments goes."""

    sigma: float
    sigma_limits: tuple[float, float]
    popsize: int  # the segments of a generation, or 0 for as many as make `steps`
    steps: int  # the steps of a generation
    rows: int  # the episodes to keep running, if the runner can
    length: int  # the steps of a segment, or 0 to follow how fast observations change
    discount: float
    hidden: tuple[int, ...]  # if any, the sizes of the MLP that replaces the linear policy


@dataclass(frozen=True)
class Budget:
    """When a run stops, and how it is scored. A limit that was not given is infinite."""

    max_steps: int
    max_generations: float
    max_seconds: float
    target: float
    eval_episodes: int


@dataclass(frozen=True)
class RunConfig:
    """All that the parts of a run read, once its task and its back end are open."""

    methods: tuple[str, ...]  # "episode", "segment" or both, in the order of their turns
    reason: str  # why the first was chosen, or empty if the user named it
    episodes: EpisodeConfig
    segments: SegmentConfig
    budget: Budget
    seed: int
    device: str
    normalize: str
    inputs: tuple[int, ...]  # the places in the flat observation that the search learns from
    weights: int  # how many weights a search of the run's own network moves
    is_linear: bool  # whether the network is the linear preset
    has_init: bool
    ranges: Mapping[str, Any]
    cvar: float  # 0 for the mean of all episodes
    alive_bonus: float  # the bonus with which the run begins
    adapts_alive_bonus: bool
    reward_clip: float  # 0 for none
    checkpoint_seconds: float
    quiet: bool
    given: frozenset[str]  # the names of the options that the user gave
    stored: Mapping[str, Any]  # the options as config.toml holds them

    @property
    def episodes_per_tail(self) -> int:
        """How many episodes it takes for one to lie in the worst share, or 1 without `cvar`."""
        return round(1 / self.cvar) if self.cvar else 1
