"""A run's curves: a row of numbers for each generation, under their names in TensorBoard."""

import math
from collections import defaultdict
from pathlib import Path

from torchtpa.runs.curves import read_curves
from torchtpa.tasks.infos import MOST_INFO_KEYS
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.gains import gains
from torchtpa.training.methods.base import GenerationStats
from torchtpa.utils import text

OF_THE_RUN = ("generation", "env_steps", "tuning/", "time/", "curriculum/")
ALWAYS = ("generation", "env_steps", "return/mean", "return/eval", "search/sigma")


class Metrics(Callback):
    """The callback that records the metrics, for `result.history` and TensorBoard."""

    def __init__(self, setup: Setup, folder: Path) -> None:
        self.setup, self.folder = setup, folder
        self.constants = {"tuning/inputs": setup.portfolio.search.space.inputs}
        weights = setup.portfolio.search.space.origin
        self.has_gains = bool(gains(setup.policy, weights, setup.config.ranges))
        self.rows: list[dict[str, float]] = []
        self.only_ever_true: dict[str, bool] = {}  # a flag for each key of `info`

    def start(self, generation: int, env_steps: int) -> None:
        curves = read_curves(self.folder) if generation else {}
        by_steps: dict[int, dict[str, float]] = defaultdict(dict)
        for tag, (steps, values) in curves.items():
            if not tag.startswith(("at a glance/", "result/")):
                for step, value in zip(steps.tolist(), values.tolist(), strict=True):
                    by_steps[step][tag] = value
        kept = [step for step in sorted(by_steps) if 0 < step <= env_steps]
        for number, step in enumerate(kept, generation - len(kept) + 1):
            self.rows.append({"generation": number, "env_steps": step} | by_steps[step])

    def update(self, report: Report) -> None:
        played, lengths = report.played, report.played.lengths
        row = {"generation": report.generation, "env_steps": report.env_steps} | _search_metrics(
            played
        )
        if len(played.returns):
            row["return/mean"] = played.mean_return
            row |= {
                "return/best": float(played.returns[-1]),
                "return/worst": float(played.returns[0]),
            }
            if self.is_comparable(played):
                row["return/whole"] = played.mean_return
        if report.score is not None:
            row["return/eval"] = report.score.mean
            row |= {"return/cvar": report.score.tail[0]} if report.score.tail else {}
        if played.probes:
            row["probe/plus"], row["probe/minus"] = played.probes
        if len(lengths):
            row["episode/length"] = float(lengths.mean())
        row["time/steps_per_second"] = played.steps / played.seconds
        played.info = self._info_means(played)
        row |= self.constants | {f"info/{text.printable(k)}": v for k, v in played.info.items()}
        row |= self._gains()
        if played.on_trial:  # A second search starts from nothing, which would look like a crash.
            row = {tag if tag.startswith(OF_THE_RUN) else f"trial/{tag}": row[tag] for tag in row}
        self.rows.append(row)

    def is_comparable(self, played: GenerationStats) -> bool:
        """Tell whether a generation played whole episodes, in a search that is not on trial."""
        cut = played.was_cut_short or self.setup.config.episodes.patience
        return not (cut or played.on_trial)

    def columns(self, generations: int) -> dict[str, list[float]]:
        """Return the history as columns, with NaN where a generation has no value."""
        rows = [row for row in self.rows if row["generation"] <= generations]
        names = dict.fromkeys([*ALWAYS, *(name for row in rows for name in row)])
        return {name: [row.get(name, math.nan) for row in rows] for name in names}

    def _gains(self) -> dict[str, float]:
        if not self.has_gains:
            return {}
        setup = self.setup
        named = gains(setup.policy, setup.portfolio.snapshot.weights, setup.config.ranges)
        return {f"gains/{text.printable(name)}": value for name, value in named.items()}

    def _info_means(self, played: GenerationStats) -> dict[str, float]:
        columns = defaultdict(list)
        for info in played.infos:
            for key, value in info.items():
                columns[key].append(value)
        for key, values in columns.items():
            if key in self.only_ever_true or len(self.only_ever_true) < MOST_INFO_KEYS:
                self.only_ever_true[key] = self.only_ever_true.get(key, True) and set(values) == {1}
        means = {}
        for key, is_flag in self.only_ever_true.items():
            # A flag that appears only when it is true, as `is_success` may, is else false.
            if count := len(played.lengths) if is_flag else len(columns[key]):
                means[key] = sum(columns[key]) / count
        return means


def _search_metrics(stats: GenerationStats) -> dict[str, float]:
    metrics = {
        "search/sigma": stats.sigma,
        "search/alpha_s": stats.alpha_s,
        "search/axis_ratio": stats.axis_ratio,
        "search/rate": stats.rate,
        "search/step_length": stats.rate,  # Programs may read it under this name too.
        "tuning/popsize": stats.popsize,
        "tuning/episodes": stats.episodes,
        "tuning/horizon": stats.episode_limit,
        "tuning/hidden": sum(stats.hidden),
        "tuning/segments": int(stats.fitness == "segment"),
        "tuning/alive_bonus": stats.alive_bonus,
        "tuning/trial": int(stats.on_trial),
    }
    metrics |= {f"curriculum/{text.printable(k)}": value for k, value in stats.keywords.items()}
    return {tag: value for tag, value in metrics.items() if value is not None}
