"""Train on a task that changes as a user's function says."""

import hashlib
import math
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle

from torchtpa.rollouts.episode import numbers_in
from torchtpa.rollouts.interface import Amended, Rollouts
from torchtpa.training.base import Generation
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.user import Progress
from torchtpa.utils import text
from torchtpa.utils.errors import InputError
from torchtpa.utils.stateful import Stateful


class Curriculum(Stateful):
    """A portfolio's generations, each played with the keywords that the user's function gives."""

    saved = ("digest", "changes", "has_just_changed", "mean_return", "sigma")

    def __init__(self, function: Callable[[Progress], Any], setup: Setup) -> None:
        self.function, self.setup = function, setup
        self.digest, self.changes, self.has_just_changed = "", 0, False
        self.mean_return, self.sigma = math.nan, setup.portfolio.search.config.sigma

    def step(self, rollouts: Rollouts, deadline: float) -> Generation:
        portfolio, keywords = self.setup.portfolio, self._keywords()
        stage = _pickled(keywords)
        digest = hashlib.sha256(stage).hexdigest()
        changed, notes = digest != self.digest, []
        if changed:
            self.changes += 1
            # One that changes with every generation is told of ever more seldom.
            if not self.has_just_changed or self.changes.bit_count() == 1:
                notes.append(f"The curriculum is now at {_in_words(keywords)}.")
            notes += portfolio.begin_stage()
        self.digest, self.has_just_changed = digest, changed

        played = portfolio.step(Amended(rollouts, {"stage": stage if keywords else b""}), deadline)
        self.mean_return, self.sigma = played.mean_return, played.figures["search/sigma"]
        figures = {f"curriculum/{text.printable(k)}": v for k, v in numbers_in(keywords).items()}
        return replace(played, figures=played.figures | figures, notes=notes + played.notes)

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
