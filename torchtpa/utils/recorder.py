"""The one record of a search's curves: a CSV table, which TensorBoard's events only repeat."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from torchtpa import compat
from torchtpa.utils.errors import InputError
from torchtpa.utils.events import EventFile
from torchtpa.utils.storage import InUse, unless_in_use, write_atomically

Row = dict[str, float]
SEARCH_FILE = "search.csv"  # the table in the `logdir` of `minimize` and `optimize_module`


class Recorder:
    """A table with a row for each generation. A cell is empty where a generation has no value."""

    def __init__(self, path: Path, along: str, resumes_after: int, columns: Iterable[str]) -> None:
        """Keep the file's rows up to the value `resumes_after` of the column `along`.

        Later ones were undone by a crash. The table begins with these `columns`.
        """
        self.path, self.along = path, along
        stored = read_rows(path, along) if resumes_after else []
        self.rows = [row for row in stored if row[along] <= resumes_after]
        self.columns = dict.fromkeys([*columns, *(name for row in self.rows for name in row)])
        self.events = EventFile(path.parent, resumes_after)
        self.is_up_to_date = False  # whether the file has all of these rows and columns
        self._write([])

    def add(self, row: Row) -> None:
        self.is_up_to_date &= row.keys() <= self.columns.keys()
        self.columns |= dict.fromkeys(row)
        self.rows.append(row)
        self._write([row])
        self.show({tag: value for tag, value in row.items() if "/" in tag}, int(row[self.along]))

    def show(self, scalars: Mapping[str, float], step: int) -> None:
        """Give TensorBoard some points, without recording them."""
        self.events.add_scalars({t: v for t, v in scalars.items() if math.isfinite(v)}, step)

    def sync(self) -> None:
        """Put all rows on the disk, so that a checkpoint can vouch for them."""
        self.events.sync()
        with unless_in_use():
            self._append(b"", sync=True)

    def close(self) -> None:
        self.events.close()

    def _write(self, new: list[Row]) -> None:
        appends, self.is_up_to_date = self.is_up_to_date, False
        with unless_in_use():
            if appends:
                self._append(self._lines(new))
            else:
                header = {name: name for name in self.columns}
                write_atomically(self.path, self._lines([header, *self.rows]))
            self.is_up_to_date = True

    def _append(self, content: bytes, sync: bool = False) -> None:
        try:
            with self.path.open("r+b") as file:
                file.seek(0, os.SEEK_END)
                file.write(content)
                if sync:
                    os.fsync(file.fileno())
        except FileNotFoundError:
            self.is_up_to_date = False
            self._write([])
        except PermissionError:  # On Windows, a spreadsheet locks the file that it shows.
            raise InUse(f"{self.path} cannot be written while a program has it open.") from None

    def _lines(self, rows: Iterable[Mapping[str, object]]) -> bytes:
        content = io.StringIO()
        csv.DictWriter(content, list(self.columns)).writerows(rows)
        return content.getvalue().encode()


def read_rows(path: Path, along: str) -> list[Row]:
    if not path.exists():
        return compat.rows_in_events(path.parent, along)
    try:
        # A kill may have left the last line incomplete.
        lines = path.read_bytes().rpartition(b"\n")[0].decode("utf-8-sig").splitlines()
        table = csv.DictReader(lines)
        return [_numbers(cells) | {along: int(cells[along])} for cells in table]
    except (ValueError, KeyError, TypeError, csv.Error):
        raise InputError(
            f"{path} has been changed, perhaps by a spreadsheet. Put the original back, or delete "
            "it."
        ) from None


def as_columns(rows: list[Row], first: Iterable[str] = ()) -> dict[str, list[float]]:
    """Return the rows as columns of equal length, with NaN where a row has no value."""
    names = dict.fromkeys([*first, *(name for row in rows for name in row)])
    return {name: [row.get(name, math.nan) for row in rows] for name in names}


def _numbers(cells: Mapping[str, str]) -> Row:
    filled = {name: cell for name, cell in cells.items() if cell}
    return {name: int(cell) if cell.isdigit() else float(cell) for name, cell in filled.items()}
