"""Around the loop: start the watchers, lose nothing however it ends, and score the outcome."""

import contextlib
import math
from dataclasses import dataclass

from torchtpa.cmaes.reasons import StopReason
from torchtpa.errors import RolloutError
from torchtpa.rollouts.interface import EpisodeError
from torchtpa.runs.result import TrainResult, result_record
from torchtpa.runs.score import Score
from torchtpa.training.judge import Contender
from torchtpa.training.loop import Loop
from torchtpa.training.signals import Signals
from torchtpa.training.watchers.best_policy import BestPolicy
from torchtpa.training.watchers.checkpoints import Checkpoints


@dataclass
class Trainer:
    loop: Loop
    checkpoints: Checkpoints
    best: BestPolicy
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
                    reason = self.loop.run(signals.check)
                    checkpoints.save()
                    chosen = judge.choose(search.contender, search.env_steps)
                    score = judge.report(chosen)
            except KeyboardInterrupt:
                checkpoints.save()
                checkpoints.restore(checkpoints.state)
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
            return self._finish(reason, chosen, score)

    def _finish(self, reason: StopReason, chosen: Contender, score: Score | None) -> TrainResult:
        self.best.save(chosen)
        search, folder, threshold = self.loop.search, self.checkpoints.folder, self.threshold
        mean = score.mean if score and math.isfinite(score.mean) else None
        result = TrainResult(
            run_dir=folder.path,
            policy=self.best.policy,
            eval_return=mean,
            env_steps=search.env_steps,
            generations=search.generation,
            seconds=self.loop.stopper.seconds,
            stop_reason=reason,
            solved=None if threshold is None else mean is not None and mean >= threshold,
        )
        folder.write_result(
            result_record(result, score, self.loop.judge.steps) | {"backend": self.backend}
        )
        for watcher in self.loop.watchers:
            watcher.finish(result, score)
        return result
