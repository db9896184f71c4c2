"""What a training run shows in TensorBoard."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from tensorboard.plugins.hparams import summary_v2 as hparams
from torch.utils.tensorboard import summary

from torchtpa import text
from torchtpa.events import EventFile
from torchtpa.rollouts.episode import MOST_INFO_KEYS
from torchtpa.runs.result import TrainResult
from torchtpa.runs.score import Score
from torchtpa.training.watchers.base import Report, Watcher

# TensorBoard opens on the groups in alphabetical order, so this one is its first screen.
GLANCE = {
    "at a glance/1 return of the population": "return/mean",
    "at a glance/2 return on fresh episodes": "return/eval",
    "at a glance/3 step size sigma": "search/sigma",
}
PROBE_LEAD = "at a glance/4 probes, plus less minus"
LAYOUT = {
    "training": {
        "returns": ["Multiline", ["return/"]],
        "step size": ["Multiline", ["search/sigma"]],
        "probes": ["Multiline", ["probe/"]],
    }
}
SHOWN_FIRST = ("env", "sigma", "popsize", "step_size", "seed")
METRICS = ("result/eval_return", "result/env_steps", "return/eval")


class Board(Watcher):
    def __init__(self, folder: Path, settings_text: str, hyperparameters: dict[str, Any]) -> None:
        self.folder, self.settings_text, self.hyperparameters = (
            folder,
            settings_text,
            hyperparameters,
        )
        self.info_keys: set[str] = set()

    def start(self, generation: int, env_steps: int) -> None:
        """Fill the Text, HParams and Custom Scalars tabs."""
        self.events = EventFile(self.folder)
        shown = summary.text("settings", text.code_block(self.settings_text))
        table = {name: _cell(value) for name, value in self.hyperparameters.items()}
        row = hparams.hparams_pb(table, trial_id=str(self.folder))
        for entry in (shown, _columns(table), row, summary.custom_scalars(LAYOUT)):
            self.events.add_summary(entry, env_steps)

    def update(self, report: Report) -> None:
        generation = report.played
        scalars = {f"search/{name}": value for name, value in report.metrics.items()}
        if report.score is not None:
            scalars["return/eval"] = report.score.mean
        returns, lengths = generation.returns, generation.outcome.lengths
        if len(returns):
            scalars["return/mean"] = generation.mean_return
            scalars |= {"return/best": returns[-1], "return/worst": returns[0]}
        if generation.probes:
            plus, minus = generation.probes
            scalars |= {"probe/plus": plus, "probe/minus": minus, PROBE_LEAD: plus - minus}
        scalars["episode/length"] = lengths.mean()
        scalars["time/steps_per_second"] = lengths.sum() / generation.seconds
        self._log(scalars | self._info_means(generation.outcome.infos), report.env_steps)

    def finish(self, result: TrainResult, score: Score | None) -> None:
        if result.eval_return is not None:
            steps = result.env_steps
            self._log({"result/eval_return": result.eval_return, "result/env_steps": steps}, steps)

    def close(self) -> None:
        self.events.close()

    def _log(self, scalars: dict[str, float], step: int) -> None:
        copies = {copy: scalars[tag] for copy, tag in GLANCE.items() if tag in scalars}
        self.events.add_scalars(
            {t: v for t, v in (scalars | copies).items() if math.isfinite(v)}, step
        )

    def _info_means(self, infos: list[dict[str, float]]) -> dict[str, float]:
        columns = defaultdict(list)
        for info in infos:
            for key, value in info.items():
                columns[key].append(value)
        for key in columns:
            if len(self.info_keys) < MOST_INFO_KEYS:
                self.info_keys.add(key)
        kept = (key for key in columns if key in self.info_keys)
        return {
            f"info/{text.printable(key)}": sum(columns[key]) / len(columns[key]) for key in kept
        }


def _columns(names: Iterable[str]) -> Summary:
    # The tab opens on five columns, and prefers those that are marked as differing.
    experiment = api_pb2.Experiment(
        hparam_infos=[api_pb2.HParamInfo(name=n, differs=n in SHOWN_FIRST) for n in names],
        metric_infos=[api_pb2.MetricInfo(name=api_pb2.MetricName(tag=tag)) for tag in METRICS],
    )
    about = metadata.create_summary_metadata(
        plugin_data_pb2.HParamsPluginData(experiment=experiment)
    )
    value = Summary.Value(tag=metadata.EXPERIMENT_TAG, metadata=about, tensor=metadata.NULL_TENSOR)
    return Summary(value=[value])


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float) else text.printable(value)
