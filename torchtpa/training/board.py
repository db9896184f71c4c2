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
from torchtpa.training.search import Generation
from torchtpa.training.settings import FIELDS
from torchtpa.training.toml_files import format_toml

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


class Board(EventFile):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.info_keys: set[str] = set()

    def describe(self, settings: dict[str, Any], step: int) -> None:
        """The Text, HParams and Custom Scalars tabs."""
        shown = summary.text("settings", text.code_block(format_toml(settings)))
        # Every run must list the same keys, because the HParams tab takes its columns from one.
        names = [n for n, about in FIELDS.items() if about["group"] in ("policy", "search")]
        table = {name: _cell(settings.get(name, "")) for name in ("env", *names)}
        row = hparams.hparams_pb(table, trial_id=str(self.path.parent))
        for entry in (shown, _columns(table), row, summary.custom_scalars(LAYOUT)):
            self.add_summary(entry, step)

    def log_generation(self, generation: Generation, metrics: dict[str, float], step: int) -> None:
        scalars = {f"search/{name}": value for name, value in metrics.items()}
        returns, lengths = generation.returns, generation.outcome.lengths
        if len(returns):
            scalars["return/mean"] = generation.mean_return
            scalars |= {"return/best": returns[-1], "return/worst": returns[0]}
        if generation.probes:
            plus, minus = generation.probes
            scalars |= {"probe/plus": plus, "probe/minus": minus, PROBE_LEAD: plus - minus}
        scalars["episode/length"] = lengths.mean()
        scalars["time/steps_per_second"] = lengths.sum() / generation.seconds
        self.log(scalars | self._info_means(generation.outcome.infos), step)

    def log(self, scalars: dict[str, float], step: int) -> None:
        copies = {copy: scalars[tag] for copy, tag in GLANCE.items() if tag in scalars}
        self.add_scalars({t: v for t, v in (scalars | copies).items() if math.isfinite(v)}, step)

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
