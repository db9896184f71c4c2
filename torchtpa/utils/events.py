"""A TensorBoard event file, written synchronously so that a checkpoint can vouch for it."""

import os
import time
from collections.abc import Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR, Summary
from tensorboard.plugins.scalar.metadata import create_summary_metadata
from tensorboard.summary.writer.record_writer import RecordWriter

from torchtpa.utils.tags import describe

PATTERN = "events.out.tfevents.*"


class EventFile:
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
