"""Read runs' curves back from their event files, and group the runs that differ in seed alone."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtpa.runs import plots
from torchtpa.runs.folder import CONFIG_FILE
from torchtpa.settings.schema import EPISODE_SETTINGS, FIELDS, SHARED_SEARCH_SETTINGS
from torchtpa.settings.toml_files import read_toml
from torchtpa.utils import events, figures
from torchtpa.utils.errors import InputError, quiet_logging
from torchtpa.utils.figures import Curve
from torchtpa.utils.text import printable

FOR_EPISODES = (*EPISODE_SETTINGS, *SHARED_SEARCH_SETTINGS)


def find_logs(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Return the folders of training runs, and the other folders with curves, such as a
    search's.
    """
    folders: dict[Path, None] = {}
    for path in paths:
        found = {file.parent: None for file in sorted(path.expanduser().rglob(events.PATTERN))}
        if not found:
            raise InputError(
                f"There is no training run in {path}. Name a run folder, or a search's logdir."
            )
        folders |= found
    runs = [folder for folder in folders if (folder / CONFIG_FILE).exists()]
    return runs, [folder for folder in folders if folder not in runs]


def read_curves(folder: Path) -> dict[str, Curve]:
    with quiet_logging():  # TensorBoard's reader would log each resumption as a crash.
        reader = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    points = {tag: reader.Scalars(tag) for tag in reader.Tags()["scalars"]}
    return {
        tag: (np.array([p.step for p in series]), np.array([p.value for p in series]))
        for tag, series in points.items()
    }


def plot_runs(folders: Sequence[Path], out: Path) -> None:
    curves = {folder: read_curves(folder) for folder in folders}
    groups = {label: [curves[f] for f in group] for label, group in _groups(curves).items()}
    figures.write(plots.draw(groups), out)


def _groups(curves: dict[Path, dict[str, Curve]]) -> dict[str, list[Path]]:
    """Group runs that differ only in seed, budget or machine, and label what sets the
    groups apart.
    """
    folders = list(curves)
    configs = [read_toml(folder / CONFIG_FILE) for folder in folders]
    shaping = [
        n for n in FIELDS if FIELDS[n]["group"] in ("task", "policy", "search") or n == "backend"
    ]
    names = [name for name in shaping if name not in ("env", "seed")]
    groups = defaultdict(list)
    for folder, config in zip(folders, configs, strict=True):
        siblings = [other for other in configs if other.get("env") == config.get("env")]
        # The settings of whole episodes would mislead for a run that only ever played segments.
        unused = () if 0 in curves[folder].get("tuning/segments", ([], [0]))[1] else FOR_EPISODES
        unused = () if config.get("fitness") == "segment" else unused
        varied = [
            n
            for n in names
            if n not in unused and any(other.get(n) != config.get(n) for other in siblings)
        ]
        if "sigma" in varied and "sigma_limits" in varied:
            varied.remove("sigma_limits")  # The limits follow σ, which is in the label already.
        words = [str(config.get("env")), *(f"{name}={config.get(name)}" for name in varied)]
        groups[printable(", ".join(words))].append(folder)
    return groups
