"""The training loop."""

import contextlib
import math
import time
from typing import Any

from torchtpa.cmaes.reasons import StopReason
from torchtpa.errors import RolloutError
from torchtpa.policies.file import policy_record
from torchtpa.rollouts.interface import EpisodeError
from torchtpa.storage import reading
from torchtpa.training.board import Board
from torchtpa.training.judge import Contender, Judge
from torchtpa.training.progress import Reporter
from torchtpa.training.result import TrainResult, result_record
from torchtpa.training.run_folder import RunFolder
from torchtpa.training.score import Score
from torchtpa.training.settings import export_settings
from torchtpa.training.setup import Setup
from torchtpa.training.signals import Signals
from torchtpa.vector import Layout


class Trainer:
    """Checkpoints hold the state between two generations. A generation that is cut short, by a
    signal, a fault or a crash, is played again whole, which is what makes resuming exact.
    """

    def __init__(self, setup: Setup, folder: RunFolder, checkpoint: dict[str, Any] | None) -> None:
        self.setup, self.folder = setup, folder
        self.settings, self.search, self.policy = setup.settings, setup.search, setup.policy
        self.judge = Judge(setup.machine.evaluation, self.settings)
        self.reporter = Reporter(self.settings, folder.path)
        self.fixed: dict[str, Any] = {
            "settings": export_settings(self.settings),
            "start": policy_record(self.policy),
            "lazy_workers": setup.machine.lazy,
        }
        self.logged: dict[str, int] = {}  # the length of each event file
        self.began = time.monotonic()
        if checkpoint is not None:
            with reading(folder.path):
                self._restore(checkpoint)

    def run(self, signals: Signals) -> TrainResult:
        self._snapshot()
        self.folder.write_checkpoint(self.state)  # first, so that whatever follows can be resumed
        self.folder.rewind(self.logged)
        self.folder.write_config(self.fixed["settings"])
        self._save_policy(self._leader())
        with (
            contextlib.closing(Board(self.folder.path)) as self.board,
            contextlib.closing(self.reporter),
        ):
            self.board.describe(self.fixed["settings"], self.search.env_steps)
            self.reporter.start(self.setup.task.name, self.search)
            reason = None
            try:
                with signals.interruptible():
                    reason = self._train(signals)
                    chosen = self.judge.choose(self._contender(), self.search.env_steps)
                    score = self.judge.report(chosen)
            except KeyboardInterrupt:
                self._save_checkpoint()
                self._restore(self.state)
                return self._finish(StopReason.INTERRUPTED, self._leader(), None)
            except EpisodeError as error:
                self._save_checkpoint()
                summary, seed = error.args
                number = self.state["search"]["generation"] + (reason is None)
                raise RolloutError(
                    f"{self.setup.task.name} failed in generation {number}, "
                    f"on episode seed {seed}: {summary}"
                ) from error.__cause__
            except Exception:
                with contextlib.suppress(OSError):  # the disk may be what failed
                    self._save_checkpoint()
                raise
            return self._finish(reason, chosen, score)

    def _train(self, signals: Signals) -> StopReason:
        search, saved_at = self.search, time.monotonic()
        while (reason := self._stop_reason()) is None:
            signals.check()
            generation = search.step(self.setup.machine.training)  # ask, roll out, tell
            self.board.log_generation(generation, search.es.metrics(), search.env_steps)

            contender = self._contender()
            score = self.judge.review(contender, search.env_steps, generation.promise)
            if score is not None:
                self.board.log({"return/eval": score.mean}, search.env_steps)
            if self._leader() is contender:
                self._save_policy(contender)

            self.logged[self.board.path.name] = self.board.size()
            self._snapshot()
            if time.monotonic() - saved_at >= self.settings.checkpoint_seconds:
                self._save_checkpoint()
                saved_at = time.monotonic()
            self.reporter.update(search, generation.mean_return, score, self._budget_used())
        self._save_checkpoint()
        return reason

    def _stop_reason(self) -> StopReason | None:
        if self.judge.reached_target:
            return StopReason.TARGET
        if self.search.has_no_usable_return:
            return StopReason.NO_FINITE_VALUE
        return StopReason.BUDGET if self._budget_used() >= 1 else None

    def _budget_used(self) -> float:
        s = self.settings
        return max(
            self.search.env_steps / s.max_steps,
            self.search.generation / (s.max_generations or math.inf),
            (time.monotonic() - self.began) / (s.max_seconds or math.inf),
        )

    def _finish(self, reason: StopReason, chosen: Contender, score: Score | None) -> TrainResult:
        self._save_policy(chosen)
        steps, threshold = self.search.env_steps, self.setup.facts.threshold
        mean = score.mean if score and math.isfinite(score.mean) else None
        solved = None if threshold is None else mean is not None and mean >= threshold
        seconds = time.monotonic() - self.began
        result = TrainResult(
            self.folder.path,
            self.policy,
            mean,
            steps,
            self.search.generation,
            seconds,
            reason,
            solved,
        )
        if mean is not None:
            self.board.log({"result/eval_return": mean, "result/env_steps": steps}, steps)
        self.folder.write_result(result_record(result, score, self.judge.steps))
        self.reporter.finish(result, score)
        return result

    def _contender(self) -> Contender:
        return Contender(self.search.mean_weights, self.search.moments, self.search.generation)

    def _leader(self) -> Contender:
        return self.judge.shortlist[0][0] if self.judge.shortlist else self._contender()

    def _save_policy(self, contender: Contender) -> None:
        Layout.of(self.policy.network).write(contender.weights)
        self.policy.normalizer.set_moments(contender.moments)
        self.folder.write_policy(policy_record(self.policy) | {"task": self.setup.task_record()})

    def _snapshot(self) -> None:
        self.state: dict[str, Any] = self.fixed | {
            "search": self.search.export(),
            "judge": self.judge.export(),
            "seconds": time.monotonic() - self.began,
            "logged": dict(self.logged),
        }

    def _save_checkpoint(self) -> None:
        self.board.sync()  # the curves must be on disk before a checkpoint vouches for them
        self.folder.write_checkpoint(self.state)

    def _restore(self, state: dict[str, Any]) -> None:
        self.search.restore(state["search"])
        self.judge.restore(state["judge"])
        self.began = time.monotonic() - state["seconds"]
        self.logged = dict(state["logged"])
