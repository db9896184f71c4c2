"""The training loop, when it stops, and its state."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.file import policy_record
from torchtpa.rollouts.interface import EpisodeError, play
from torchtpa.rollouts.seeds import RANGE, Purpose
from torchtpa.runs.folder import RunFolder
from torchtpa.runs.named_task import NamedTask
from torchtpa.runs.result import TrainResult, result_record
from torchtpa.runs.score import Score
from torchtpa.settings.schema import export_settings
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.callbacks.console import Console
from torchtpa.training.callbacks.history import History
from torchtpa.training.callbacks.notices import Notices
from torchtpa.training.callbacks.saving import Saving
from torchtpa.training.callbacks.tensorboard import TensorBoard
from torchtpa.training.curriculum import Curriculum
from torchtpa.training.describing import closing_notes
from torchtpa.training.methods.base import GenerationStats, Snapshot
from torchtpa.training.signals import Signals
from torchtpa.utils.devices import CPU
from torchtpa.utils.errors import InputError, OutOfTime, RolloutError, warn

# At most this share of a time limit is kept back for scoring.
SCORING_SHARE = 0.2


class Trainer:
    """The training loop. However it ends, it leaves a checkpoint from between two generations."""

    def __init__(self, setup: Setup, folder: RunFolder, began: float) -> None:
        """Set up the loop. `began` is a time of `time.monotonic`."""
        self.setup, self.folder, self.began = setup, folder, began
        self.settings, self.max_seconds = setup.settings, setup.settings.max_seconds or math.inf
        self.portfolio, self.evaluator = setup.portfolio, setup.evaluator
        self.curriculum = Curriculum(setup.curriculum, setup) if setup.curriculum else None
        self.start = policy_record(setup.policy)
        self.constant_state = {
            "settings": export_settings(setup.settings),
            "inputs": list(setup.portfolio.problem.inputs),
            "lazy_workers": setup.workers.lazy,
            "controller_returns": setup.controller_returns,
        }
        self.history = History(setup, folder.path)
        self.saving = Saving(setup, folder, self.history, self.state_dict)
        self.notices, self.threshold = Notices(setup), setup.scored.info.threshold
        board = TensorBoard(setup, folder.path, self.history)
        self.callbacks: list[Callback] = [self.history, board, self.saving, self.notices]
        self.callbacks += [] if self.settings.quiet else [Console(setup, folder.path)]

    def run(self, signals: Signals) -> TrainResult:
        """Train, choose the policy to hand over, and score it."""
        portfolio, evaluator, saving = self.portfolio, self.evaluator, self.saving
        saving.prepare_folder()
        with contextlib.ExitStack() as stack:
            for callback in self.callbacks:
                callback.start(portfolio.run.generation, portfolio.run.env_steps)
                stack.callback(callback.close)
            reason = None
            try:
                with signals.interruptible():
                    reason = self._train(signals)
                    self._follow_changed_task(stack)
                    evaluator.deadline = self._scoring_deadline()
                    chosen = evaluator.choose(portfolio.finalists, portfolio.run.env_steps)
                    score = evaluator.report(chosen)
            except KeyboardInterrupt:
                self._go_back()
                return self._finish(StopReason.INTERRUPTED, saving.best, None)
            except EpisodeError as error:
                saving.save_checkpoint()
                summary, seed = error.args
                number = saving.state["search"]["run"]["generation"] + (reason is None)
                raise RolloutError(
                    f"{self._task_of(seed).name} failed in generation {number}, "
                    f"on episode seed {seed}: {summary}"
                ) from error.__cause__
            except Exception:
                # The first error may have been a full disk, or a folder that is gone.
                with contextlib.suppress(OSError, InputError):
                    saving.save_checkpoint()
                raise
            self.notices.of_outcome(chosen, score)
            return self._finish(reason, chosen, score)

    def _loop(self, signals: Signals) -> StopReason:
        portfolio, evaluator = self.portfolio, self.evaluator
        evaluator.deadline = self._deadline()
        evaluator.check_start()
        # Only the first generation reports its progress while it plays.
        tally = None if self.settings.quiet else self._tally
        while (reason := self._stop_reason()) is None:
            signals.check()
            generation, tally, run = self._generation(tally), None, portfolio.run
            score = evaluator.check(portfolio.snapshot, run.env_steps, generation)
            if score is not None:
                portfolio.search.interrupt()
            report = Report(run.generation, run.env_steps, self._budget_used(), generation, score)
            stops = [callback.update(report) for callback in self.callbacks]
            if any(stops):
                return StopReason.CALLBACK
        return reason

    def _generation(self, tally: Callable[[int, int], None] | None) -> GenerationStats:
        """Play the rollouts that the searches ask for, until a generation is complete."""
        began, rollouts, stats = time.perf_counter(), self.setup.backend.training, None
        stage = self.curriculum.begin_generation() if self.curriculum else b""
        while stats is None:
            request = self.portfolio.ask(rollouts.slots)
            request = replace(request, deadline=self._deadline(), stage=stage, tally=tally)
            result = play(rollouts, request)
            self.setup.policy.masked |= result.masked
            stats = self.portfolio.tell(result)
        if self.curriculum:
            self.curriculum.end_generation(stats)
        stats.seconds = time.perf_counter() - began
        return stats

    def state_dict(self) -> dict[str, Any]:
        return self.constant_state | {
            "start": self.start | {"masked": self.setup.policy.masked},
            "search": self.portfolio.state_dict(),
            "evaluator": self.evaluator.state_dict(),
            "curriculum": self.curriculum and self.curriculum.state_dict(),
            "seconds": self.seconds,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore the state, except the elapsed time."""
        self.portfolio.load_state_dict(state["search"])
        self.evaluator.load_state_dict(state["evaluator"])
        if self.curriculum:
            self.curriculum.load_state_dict(state["curriculum"])

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def _train(self, signals: Signals) -> StopReason:
        try:
            reason = self._loop(signals)
        except OutOfTime:
            self._go_back()
            return StopReason.BUDGET
        self.saving.save_checkpoint()
        return reason

    def _go_back(self) -> None:
        """Drop the generation that is under way, and save."""
        self.load_state_dict(self.saving.state)
        self.saving.state = self.state_dict()
        self.saving.save_checkpoint()

    def _task_of(self, seed: int) -> NamedTask:
        return self.setup.scored if seed // RANGE >= Purpose.CHOOSING else self.setup.named

    def _tally(self, steps: int, episodes: int) -> None:
        for callback in self.callbacks:
            callback.wait(steps, episodes)

    def _stop_reason(self) -> StopReason | None:
        if self.evaluator.reached_target:
            return StopReason.TARGET
        if self.portfolio.has_no_usable_return:
            return StopReason.NO_FINITE_VALUE
        return StopReason.BUDGET if self._budget_used() >= 1 else None

    def _budget_used(self) -> float:
        s, run, seconds = self.settings, self.portfolio.run, self.max_seconds
        if seconds < math.inf and run.env_steps:
            # Twice the final score's steps: for the final selection too, and for slower episodes.
            scoring = 2 * s.eval_episodes * self.evaluator.length * self.seconds / run.env_steps
            seconds = max(seconds - scoring, (1 - SCORING_SHARE) * seconds)
        generations = run.generation / (s.max_generations or math.inf)
        return max(run.env_steps / s.max_steps, generations, self.seconds / seconds)

    def _deadline(self) -> float:
        """Return the `time.time` at which a generation that is still under way is dropped."""
        return time.time() + self.max_seconds - self.seconds

    def _scoring_deadline(self) -> float:
        """Return the time at which scoring must end.

        It gets a moment even if training used all the time.
        """
        moment = max(1.0, self.max_seconds / 10)
        return max(self._deadline(), time.time() + moment)

    def _follow_changed_task(self, stack: contextlib.ExitStack) -> None:
        """Score on new environments if the factory now makes another task than at the start."""
        s, named = self.settings, self.setup.scored
        # Only the user's own objects can have changed.
        may_change = callable(s.eval_env) if s.eval_env else callable(s.env) or s.wrappers
        recipe = named.recipe(self.setup.policy) if may_change else None
        if recipe is not None and named.copies == 1:  # The one copy must be closed first.
            self.evaluator.rollouts.close()
            self.setup.backend.training.close()
        if recipe is not None and recipe.has_changed():
            warn(
                f"{named.name} has changed since the run began, and is scored as it is now. "
                "Training follows such a change only with --no-reuse-envs --workers 1."
            )
            self.evaluator.start_over(stack.enter_context(contextlib.closing(recipe.real(CPU))))
            self.threshold = None

    def _finish(self, reason: StopReason, chosen: Snapshot, score: Score | None) -> TrainResult:
        run, mean = self.portfolio.run, score.mean if score and math.isfinite(score.mean) else None
        # A threshold is for whole episodes.
        threshold = None if score and score.cut else self.threshold
        result = TrainResult(
            run_dir=self.folder.path,
            policy=self.saving.save_policy(chosen),
            eval_return=mean,
            env_steps=run.env_steps,
            generations=run.generation,
            seconds=self.seconds,
            stop_reason=reason,
            solved=None if threshold is None else bool(score and score.reaches(threshold)),
            history=self.history.columns(run.generation),
            worst_tenth=score.worst_tenth if score and mean is not None else None,
            success_rate=score.success_rate if score else None,
        )
        record = result_record(result, score, self.evaluator.steps)
        self.folder.write_result(record | {"backend": self.setup.backend.name})
        notes = closing_notes(self.setup, chosen)
        for callback in self.callbacks:
            callback.finish(result, score, notes)
        return result
