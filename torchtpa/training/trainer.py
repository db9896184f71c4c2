"""Around the loop: start the watchers, lose nothing however it ends, and score the outcome."""

import contextlib
import math
import warnings
from dataclasses import dataclass

from torchtpa.cmaes.reasons import StopReason
from torchtpa.errors import RolloutError
from torchtpa.rollouts.interface import EpisodeError, OutOfTime
from torchtpa.runs.result import TrainResult, result_record
from torchtpa.runs.score import Score
from torchtpa.training.judge import Contender
from torchtpa.training.loop import Loop
from torchtpa.training.signals import Signals
from torchtpa.training.watchers.best_policy import BestPolicy
from torchtpa.training.watchers.checkpoints import Checkpoints
from torchtpa.training.watchers.history import History


@dataclass
class Trainer:
    loop: Loop
    checkpoints: Checkpoints
    best: BestPolicy
    history: History
    task_name: str
    threshold: float | None
    backend: str

    def run(self, signals: Signals) -> TrainResult:
        search, judge, checkpoints = self.loop.search, self.loop.judge, self.checkpoints
        checkpoints.prepare_folder()
        with contextlib.ExitStack() as stack:
            for watcher in self.loop.watchers:
                watcher.start(search.generation, search.env_steps)
                stack.callback(watcher.close)
            reason = None
            try:
                with signals.interruptible():
                    reason = self._train(signals)
                    judge.deadline = self.loop.stopper.scoring_deadline
                    chosen = judge.choose(search.finalists, search.env_steps)
                    score = judge.report(chosen)
            except KeyboardInterrupt:
                checkpoints.go_back()
                return self._finish(StopReason.INTERRUPTED, self.best.leader, None)
            except EpisodeError as error:
                checkpoints.save()
                summary, seed = error.args
                number = checkpoints.state["search"]["generation"] + (reason is None)
                raise RolloutError(
                    f"{self.task_name} failed in generation {number}, "
                    f"on episode seed {seed}: {summary}"
                ) from error.__cause__
            except Exception:
                with contextlib.suppress(OSError):  # the disk may be what failed
                    checkpoints.save()
                raise
            self._warn_of(chosen, score)
            return self._finish(reason, chosen, score)

    def _train(self, signals: Signals) -> StopReason:
        self.loop.judge.deadline = self.loop.stopper.deadline
        try:
            self.loop.judge.check_start()
            reason = self.loop.run(signals.check)
        except OutOfTime:
            self.checkpoints.go_back()
            return StopReason.BUDGET
        self.checkpoints.save()
        return reason

    def _warn_of(self, chosen: Contender, score: Score) -> None:
        judge, played = self.loop.judge, score.episodes + score.broken
        if played < judge.episodes:
            warnings.warn(
                f"--max-seconds left time to score {played} of {judge.episodes} episodes. "
                "`torchtpa eval` plays more.",
                stacklevel=1,
            )
        if judge.start is not None and not chosen.generation and self.loop.search.generation:
            renormalised = chosen.moments.is_raw and not self.loop.search.attempt.moments.is_raw
            remedy = "--normalize off, if it was made for raw observations, and " * renormalised
            warnings.warn(
                f"Nothing beat the policy that the run began with, so that is kept. Try {remedy}a "
                "smaller --sigma or a longer run.",
                stacklevel=1,
            )

    def _finish(self, reason: StopReason, chosen: Contender, score: Score | None) -> TrainResult:
        search, folder = self.loop.search, self.checkpoints.folder
        mean = score.mean if score and math.isfinite(score.mean) else None
        # A threshold is for whole episodes.
        threshold = None if score and score.cut else self.threshold
        result = TrainResult(
            run_dir=folder.path,
            policy=self.best.save(chosen),
            eval_return=mean,
            env_steps=search.env_steps,
            generations=search.generation,
            seconds=self.loop.stopper.seconds,
            stop_reason=reason,
            solved=None if threshold is None else mean is not None and mean >= threshold,
            history=self.history.columns(search.generation),
        )
        record = result_record(result, score, self.loop.judge.steps)
        folder.write_result(record | {"backend": self.backend})
        for watcher in self.loop.watchers:
            watcher.finish(result, score)
        return result
