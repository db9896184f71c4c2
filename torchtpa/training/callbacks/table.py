"""progress.csv: a run's curves as a table, with a row for each generation."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchtpa.runs.folder import PROGRESS_FILE, unless_in_use
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.callbacks.history import ALWAYS, Metrics
from torchtpa.utils.storage import InUse, write_atomically


@dataclass
class ProgressTable(Callback):
    """The callback that writes the table. A cell is empty where a generation has no value."""

    folder: Path
    metrics: Metrics  # This callback must be called before the table.
    columns: list[str] = field(default_factory=list)
    written: int = 0  # the number of rows in the file

    def start(self, generation: int, env_steps: int) -> None:
        """Write the rows up to the checkpoint anew, which drops any that a crash has undone."""
        self._write()

    def update(self, report: Report) -> None:
        self._write()

    def _write(self) -> None:
        rows, path = self.metrics.rows, self.folder / PROGRESS_FILE
        tags = (tag for row in rows[self.written :] for tag in row)
        columns = list(dict.fromkeys([*ALWAYS, *self.columns, *tags]))
        with unless_in_use():
            if columns == self.columns and path.exists():
                try:
                    with path.open("ab") as file:
                        file.write(_lines(columns, rows[self.written :]))
                except PermissionError:  # On Windows, a spreadsheet locks the file that it shows.
                    raise InUse(f"{path} cannot be written while a program has it open.") from None
            else:
                self.folder.mkdir(parents=True, exist_ok=True)
                write_atomically(path, _lines(columns, [{tag: tag for tag in columns}, *rows]))
            self.columns, self.written = columns, len(rows)


def _lines(columns: list[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    content = io.StringIO()
    csv.DictWriter(content, columns).writerows(rows)
    return content.getvalue().encode()
