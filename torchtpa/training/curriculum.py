"""Train on a task that changes as a user's function says."""

import hashlib
import math
import reprlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import cloudpickle

from torchtpa.tasks.episode_info import numbers_in
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Progress
from torchtpa.training.methods.base import GenerationStats
from torchtpa.utils.errors import InputError
from torchtpa.utils.stateful import Stateful


class Curriculum(Stateful):
    """The user's function that gives the environment's keywords before each generation."""

    saved = ("digest", "changes", "has_just_changed", "mean_return", "sigma")

    def __init__(self, function: Callable[[Progress], Any], setup: Setup) -> None:
        self.function, self.setup = function, setup
        self.digest, self.changes, self.has_just_changed = "", 0, False
        self.mean_return, self.sigma = math.nan, setup.portfolio.search.sigma

    def begin_generation(self) -> bytes:
        """Return the pickled keywords for the next generation, or nothing if there are none."""
        portfolio, keywords = self.setup.portfolio, self._keywords()
        stage = _pickled(keywords)
        digest = hashlib.sha256(stage).hexdigest()
        changed = digest != self.digest
        if changed:
            self.changes += 1
            # A curriculum that changes in every generation is reported ever more seldom.
            if not self.has_just_changed or self.changes.bit_count() == 1:
                portfolio.notes.append(f"The curriculum is now at {_in_words(keywords)}.")
            portfolio.begin_stage()
        self.digest, self.has_just_changed = digest, changed
        self.numbers = numbers_in(keywords)
        return stage if keywords else b""

    def end_generation(self, stats: GenerationStats) -> None:
        self.mean_return, self.sigma = stats.mean_return, stats.sigma
        stats.keywords = self.numbers

    def _keywords(self) -> dict[str, Any]:
        setup, run = self.setup, self.setup.portfolio.run
        keywords = self.function(
            Progress(
                run.generation,
                run.env_steps,
                self.mean_return,
                setup.evaluator.last_return,
                self.sigma,
                partial(setup.portfolio.snapshot.as_policy, setup.policy),
            )
        )
        if not isinstance(keywords, Mapping) or not all(isinstance(key, str) for key in keywords):
            raise InputError(
                "curriculum must return a dict of keywords for the environment, such as "
                f"{{'g': 5.0}}, not {reprlib.repr(keywords)}. Return {{}} for the task as it is."
            )
        return {key: keywords[key] for key in sorted(keywords)}


def _pickled(keywords: dict[str, Any]) -> bytes:
    try:
        return cloudpickle.dumps(keywords)
    except Exception as error:
        raise InputError(
            f"The curriculum's keywords cannot be copied ({error}). Return plain values, and build "
            "the rest from them in the factory."
        ) from None


def _in_words(keywords: dict[str, Any]) -> str:
    words = (
        f"{key}={value:.5g}" if isinstance(value, float) else f"{key}={reprlib.repr(value)}"
        for key, value in keywords.items()
    )
    return ", ".join(words) or "the task as it is"
