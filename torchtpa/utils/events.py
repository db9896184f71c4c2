"""TensorBoard's event files, and what each tag in them shows."""

import os
import time
from collections.abc import Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR, Summary
from tensorboard.plugins.scalar.metadata import create_summary_metadata
from tensorboard.summary.writer.record_writer import RecordWriter

# A name that ends in / stands for a group of tags.
DESCRIPTIONS = {
    "at a glance/1 return": "The policy's mean return on whole, fresh episodes. Each point is a "
    "periodic evaluation of a few episodes, and the last is the run's result.",
    "at a glance/2 step size sigma": "How far the candidates spread around the policy.",
    "at a glance/3 probes, plus less minus": "Above 0, a longer step beat a shorter one. "
    "Generations whose episodes were cut short are left out.",
    "at a glance/4 steps of an episode": "The mean length of the training episodes. Generations "
    "whose episodes were cut short are left out.",
    "return/eval": "The search mean's return on a few whole, fresh episodes.",
    "return/controller": "The mean return of the controller from which the run began.",
    "return/cvar": "The mean of the worst share of those episodes, as cvar sets it.",
    "return/whole": "The candidates' mean return, in the generations that played whole episodes.",
    "return/mean": "The candidates' mean return over training episodes. It drops when those are "
    "cut short: see tuning/horizon. With segments, it is of the last 16 or more episodes.",
    "return/best": "The best of the returns behind return/mean.",
    "return/worst": "The worst of the returns behind return/mean.",
    "probe/plus": "The fitness of the probe that takes a longer step than the last one.",
    "probe/minus": "The fitness of the probe that takes a shorter step than the last one.",
    "search/sigma": "The step size: how far candidates spread. With segments, how far outputs do.",
    "search/alpha_s": "The smoothed verdict of the probes. Above 0, it lengthens the step.",
    "search/axis_ratio": "The search distribution's longest axis over its shortest.",
    "search/rate": "The length of the mean's step, which TPA sets, in the layerwise search and "
    "on segments.",
    "search/mean_rate": "The share of its step that the mean takes, which the probes set.",
    "search/popsize": "Candidates in a generation.",
    "tuning/popsize": "Candidates in a generation.",
    "tuning/episodes": "Episodes that each candidate plays.",
    "tuning/horizon": "Steps after which a training episode is cut short.",
    "tuning/hidden": "Hidden units that the trainer has added to a linear policy.",
    "tuning/inputs": "Numbers of the observation that the search learns from.",
    "tuning/segments": "1 while candidates are scored on segments, and 0 on whole episodes.",
    "tuning/trial": "1 while whole episodes have a turn, and have not yet passed the segments.",
    "baseline/explained_variance": "How well the value baseline of segments fits: 1 is perfect, "
    "and 0 is no better than a constant.",
    "episode/length": "The mean steps of a training episode, which may be cut short.",
    "time/steps_per_second": "Training steps in a second of the clock.",
    "trial/": "The tag of the same name, for whole episodes until they pass the segments.",
    "info/": "This number of info: its last value in a training episode, or for a term of the "
    "reward its sum, averaged over episodes.",
    "gains/": "This parameter of your module, at the search mean.",
    "curriculum/": "This keyword, as the curriculum gave it for the generation.",
    "result/eval_return": "The saved policy's mean return on episodes that training never saw.",
    "result/env_steps": "All the steps that training took.",
    "objective/best": "The best value of the function so far.",
    "objective/median": "The median value of the generation's candidates.",
    "variables/": "This variable, at the search mean.",
    "settings": "Every setting of the run, as in its config.toml.",
    "decisions": "What the trainer decided by itself, and when.",
}
PATTERN = "events.out.tfevents.*"


def describe(tag: str) -> str:
    return DESCRIPTIONS.get(tag) or DESCRIPTIONS[tag[: tag.index("/") + 1]]


class EventFile:
    """An event file, written synchronously so that a checkpoint can vouch for it."""

    def __init__(self, folder: Path, resumes_after: int | None = None) -> None:
        """Open a new event file.

        TensorBoard forgets what earlier files hold beyond the step `resumes_after`.
        """
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a folder's files in the order of their names.
        name = f"events.out.tfevents.{time.time_ns() / 1e9:.6f}.{os.getpid()}"
        self._file = (folder / name).open("xb")
        self._described: set[str] = set()  # TensorBoard reads what a tag's first value says.
        self._records = RecordWriter(self._file)
        self._write(Event(file_version="brain.Event:2"))
        if resumes_after is not None:
            # TensorBoard does not take a folder's first start marker for a restart.
            for _ in range(2):
                start = SessionLog(status=SessionLog.START)
                self._write(Event(session_log=start, step=resumes_after + 1))

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        for value in (value for value in values if value.tag not in self._described):
            value.metadata.CopyFrom(create_summary_metadata(value.tag, describe(value.tag)))
            # Without this, TensorBoard's default, fast loader drops the description.
            value.metadata.data_class = DATA_CLASS_SCALAR
        self._described |= scalars.keys()
        self.add_summary(Summary(value=values), step)

    def add_summary(self, summary: Summary, step: int = 0) -> None:
        self._write(Event(summary=summary, step=step))

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        self._records.write(event.SerializeToString())
        self._file.flush()
