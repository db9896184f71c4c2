"""What an episode's `info` dicts say: each number's last value, or a reward term's sum."""

import functools
import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

MOST_INFO_KEYS = 64  # An environment that invents keys must not flood TensorBoard.
TERM_WORDS = {"reward", "rewards", "rew", "cost", "penalty", "bonus"}
TOTAL_WORDS = {"total", "episode", "episodic", "cumulative", "sum", "mean", "best", "max", "min"}


@functools.lru_cache(maxsize=256)
def reward_terms(keys: tuple[Any, ...]) -> tuple[str, ...]:
    """Return the keys that name a term of one step's reward, such as `reward_ctrl`."""
    named = (key for key in keys if isinstance(key, str) and not key.startswith("_"))
    words = {key: set(re.split(r"[^a-z]+", key.lower())) for key in named}
    return tuple(key for key, own in words.items() if own & TERM_WORDS and not own & TOTAL_WORDS)


class EpisodeInfo:
    """The last value of each key in an episode's infos, and the sums of the reward's terms."""

    __slots__ = ("last", "sums")

    def __init__(self) -> None:
        self.last: dict[Any, Any] = {}
        self.sums: dict[str, Any] = {}

    def add(self, info: Mapping[Any, Any]) -> None:
        self.last.update(info)
        for key in reward_terms(tuple(info)):
            self.sums[key] = _added(self.sums.get(key), info[key])

    def summary(self) -> dict[Any, Any]:
        return self.last | self.sums


def _added(total: Any, term: Any) -> Any:
    if isinstance(term, float | Real):
        return float(term) + (total if isinstance(total, float) else 0.0)
    if isinstance(term, Mapping):
        earlier = total if isinstance(total, dict) else {}
        return earlier | {key: _added(earlier.get(key), part) for key, part in term.items()}
    return _added(total, term.item()) if getattr(term, "size", None) == 1 else term


def numbers_in(info: Mapping[Any, Any], prefix: str = "") -> dict[str, float]:
    found: dict[str, float] = {}
    for key, value in info.items():
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, Mapping) and prefix.count("/") < 3:
            found |= numbers_in(value, f"{prefix}{key}/")
        elif isinstance(value, float | Real | np.bool_) and math.isfinite(value):
            found[f"{prefix}{key}"] = float(value)
        if len(found) >= MOST_INFO_KEYS:
            break
    return found
