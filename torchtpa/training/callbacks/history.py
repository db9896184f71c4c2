"""A run's curves: a row of numbers for each generation, under their names in TensorBoard."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from torchtpa.runs.folder import PROGRESS_FILE
from torchtpa.runs.score import Score
from torchtpa.tasks.episode_info import MOST_INFO_KEYS
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.gains import gains
from torchtpa.training.methods.base import GenerationStats
from torchtpa.utils import text
from torchtpa.utils.recorder import Recorder, Row, as_columns

OF_THE_RUN = ("generation", "env_steps", "tuning/", "time/", "curriculum/", "return/controller")
ALWAYS = ("generation", "env_steps", "return/mean", "return/eval", "search/sigma")
# These go on showing the leading search while another has a turn.
OF_THE_LEADER = ("return/mean", "return/whole", "return/eval", "search/sigma")


class History(Callback):
    """The callback that records the curves, in progress.csv and for TensorBoard."""

    def __init__(self, setup: Setup, folder: Path) -> None:
        self.setup, self.folder = setup, folder
        weights = setup.portfolio.search.space.origin
        self.has_gains = bool(gains(setup.policy, weights, setup.settings.ranges or ()))
        returns = setup.controller_returns
        self.controller = None if returns is None else Score.of(np.array(returns))
        self.only_ever_true: dict[str, bool] = {}  # a flag for each key of `info`

    def start(self, generation: int, env_steps: int) -> None:
        self.recorder = Recorder(self.folder / PROGRESS_FILE, "env_steps", env_steps, ALWAYS)

    def update(self, report: Report) -> None:
        played, lengths = report.played, report.played.lengths
        row: Row = {"generation": report.generation, "env_steps": report.env_steps}
        row |= _search_metrics(played) | {"tuning/inputs": self.setup.portfolio.search.space.inputs}
        if len(played.returns):
            row["return/mean"] = played.mean_return
            row["return/worst"], row["return/best"] = played.returns[[0, -1]].tolist()
            if self.is_whole(played):
                row["return/whole"] = played.mean_return
        if report.score is not None:
            row["return/eval"] = report.score.mean
            row |= {"return/cvar": report.score.tail[0]} if report.score.tail else {}
        if self.controller is not None:
            row["return/controller"] = self.controller.mean
        if played.probes:
            row["probe/plus"], row["probe/minus"] = played.probes
        if len(lengths):
            row["episode/length"] = float(lengths.mean())
        row["time/steps_per_second"] = played.steps / played.seconds
        played.info = self._info_means(played)
        row |= {f"info/{text.printable(key)}": value for key, value in played.info.items()}
        row |= self._gains()
        self.recorder.add(self._as_trial(row) if played.on_trial else row)

    def close(self) -> None:
        self.recorder.close()

    def is_whole(self, played: GenerationStats) -> bool:
        """Tell whether a generation's episodes were played to their ends."""
        return not (played.was_cut_short or self.setup.settings.patience)

    def columns(self, generations: int) -> dict[str, list[float]]:
        return as_columns([r for r in self.recorder.rows if r["generation"] <= generations], ALWAYS)

    def _as_trial(self, row: Row) -> Row:
        """Set apart the figures of a search that is behind, which would look like a crash."""
        apart = {tag if tag.startswith(OF_THE_RUN) else f"trial/{tag}": row[tag] for tag in row}
        for tag in (tag for tag in OF_THE_LEADER if tag in row):
            known = (earlier[tag] for earlier in reversed(self.recorder.rows) if tag in earlier)
            apart[tag] = next(known, math.nan)
        return apart

    def _gains(self) -> dict[str, float]:
        if not self.has_gains:
            return {}
        setup = self.setup
        named = gains(setup.policy, setup.portfolio.snapshot.weights, setup.settings.ranges or ())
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
        "baseline/explained_variance": stats.explained_variance,
        "tuning/popsize": stats.popsize,
        "tuning/episodes": stats.episodes,
        "tuning/horizon": stats.episode_limit,
        "tuning/hidden": sum(stats.hidden),
        "tuning/segments": int(stats.fitness == "segment"),
        "tuning/trial": int(stats.on_trial),
    }
    metrics |= {f"curriculum/{text.printable(k)}": value for k, value in stats.keywords.items()}
    return {tag: value for tag, value in metrics.items() if value is not None}
