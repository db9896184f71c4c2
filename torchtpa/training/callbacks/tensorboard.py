"""What a training run shows in TensorBoard."""

import math
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from tensorboard.plugins.hparams import summary_v2 as hparams
from torch.utils.tensorboard import summary

from torchtpa.runs.result import TrainResult
from torchtpa.runs.score import Score
from torchtpa.settings.schema import FIELDS, Settings, export_settings
from torchtpa.settings.toml_files import format_toml
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.callbacks.history import History
from torchtpa.training.describing import first_notes
from torchtpa.training.methods.base import GenerationStats
from torchtpa.utils import text
from torchtpa.utils.events import DESCRIPTIONS

# TensorBoard opens on the groups in alphabetical order, so this one is its first screen.
RETURN, SIGMA, PROBE_LEAD, LENGTH = (tag for tag in DESCRIPTIONS if tag.startswith("at a glance/"))
LAYOUT = {
    "training": {
        "returns": ["Multiline", ["return/(eval|whole|cvar|controller)"]],
        "step size": ["Multiline", ["search/sigma"]],
        "probes": ["Multiline", ["probe/"]],
    }
}
SHOWN_FIRST = ("env", "sigma", "popsize", "step_size", "seed")
METRICS = ("result/eval_return", "result/env_steps", "return/eval")
TYPES = {
    float: api_pb2.DATA_TYPE_FLOAT64,
    bool: api_pb2.DATA_TYPE_BOOL,
    str: api_pb2.DATA_TYPE_STRING,
}


@dataclass
class TensorBoard(Callback):
    """The callback that adds to the recorded curves a first screen, the settings and the notes."""

    setup: Setup
    folder: Path
    history: History  # This callback must be called before TensorBoard's.

    def start(self, generation: int, env_steps: int) -> None:
        """Fill the Text, HParams and Custom Scalars tabs."""
        self.recorder, self.events = self.history.recorder, self.history.recorder.events
        stored = export_settings(self.setup.settings)
        table = hyperparameters(stored)
        self._text("settings", format_toml(stored), env_steps)
        cells = {name: value for name, (_, value) in table.items() if value is not None}
        row = hparams.hparams_pb(cells, trial_id=str(self.folder.resolve()))
        for entry in (_columns(table), row, summary.custom_scalars(LAYOUT)):
            self.events.add_summary(entry, env_steps)
        if not generation:
            self._note(first_notes(self.setup), 0)

    def update(self, report: Report) -> None:
        shown = self._at_a_glance(self.recorder.rows[-1], report.played)
        self.recorder.show(shown, report.env_steps)
        self._note(report.played.notes, report.env_steps)

    def finish(self, result: TrainResult, score: Score | None, notes: list[str]) -> None:
        step = result.env_steps + 1  # A later step lets a resumed run take these figures back.
        if result.eval_return is not None:
            returns = dict.fromkeys((RETURN, "result/eval_return"), result.eval_return)
            self.recorder.show(returns | {"result/env_steps": result.env_steps}, step)
        self._note(notes, step)

    def _at_a_glance(
        self, scalars: Mapping[str, float], played: GenerationStats
    ) -> dict[str, float]:
        """Return the main curves' points, leaving out any that cannot be compared with the rest."""
        shown = {RETURN: scalars.get("return/eval", math.nan), SIGMA: scalars["search/sigma"]}
        if self.history.is_whole(played) and not played.on_trial:
            shown[LENGTH] = scalars.get("episode/length", math.nan)
            shown[PROBE_LEAD] = played.probes[0] - played.probes[1] if played.probes else math.nan
        return shown

    def _note(self, notes: list[str], step: int) -> None:
        if notes:
            self._text("decisions", "\n".join(notes), step)

    def _text(self, tag: str, content: str, step: int) -> None:
        entry = summary.text(tag, text.code_block(content))
        entry.value[0].metadata.summary_description = DESCRIPTIONS[tag]
        self.events.add_summary(entry, step)


def _columns(hyperparameters: dict[str, tuple[type, Any]]) -> Summary:
    # The tab opens on five columns, and prefers those that are marked as differing.
    experiment = api_pb2.Experiment(
        hparam_infos=[
            api_pb2.HParamInfo(name=name, type=TYPES[kind], differs=name in SHOWN_FIRST)
            for name, (kind, _) in hyperparameters.items()
        ],
        metric_infos=[api_pb2.MetricInfo(name=api_pb2.MetricName(tag=tag)) for tag in METRICS],
    )
    about = metadata.create_summary_metadata(
        plugin_data_pb2.HParamsPluginData(experiment=experiment)
    )
    value = Summary.Value(tag=metadata.EXPERIMENT_TAG, metadata=about, tensor=metadata.NULL_TENSOR)
    return Summary(value=[value])


def hyperparameters(stored: dict[str, Any]) -> dict[str, tuple[type, Any]]:
    """Return every setting for the HParams tab, which needs the same columns in all runs."""
    table: dict[str, tuple[type, Any]] = {}
    for name, hint in typing.get_type_hints(Settings).items():
        if FIELDS[name]["group"] in ("task", "policy", "search", "stop"):
            value = stored.get(name)
            if hint is bool:
                table[name] = bool, value
            elif hint in (int, float, int | None, float | None):
                table[name] = float, None if value is None or math.isinf(value) else value
            else:
                table[name] = str, text.printable("" if value is None else value)
    return table
