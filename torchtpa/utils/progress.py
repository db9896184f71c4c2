"""One line of progress: as a live bar on a terminal or in a notebook, and else now and then."""

import html
import sys
import time
from typing import TextIO

from torchtpa.utils import display, text


class PlainLines:
    """A progress display for a log file or a pipe, and the base of the others."""

    interval = 5.0  # seconds

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.due = stream, 0.0
        self.undrawn: tuple[float | None, str] | None = None

    def show(self, done: float | None, line: str) -> None:
        """Update the bar. `done` is the share of the work, if that is known."""
        self.undrawn = done, line
        if time.monotonic() >= self.due:
            self.due, self.undrawn = time.monotonic() + self.interval, None
            self._draw(done, line)

    def close(self) -> None:
        if self.undrawn is not None:
            last, self.undrawn = self.undrawn, None
            self._draw(*last)

    def _draw(self, done: float | None, line: str) -> None:
        text.say(line, self.stream)


class TerminalBar(PlainLines):
    """A live bar."""

    interval = 0.0

    def __init__(self, stream: TextIO) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        super().__init__(stream)
        columns = BarColumn(20), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
        self.bar = Progress(
            *columns,
            console=Console(file=stream),
            refresh_per_second=4,
            redirect_stdout=stream is sys.stdout,
        )
        self.task = self.bar.add_task("", total=None)
        self.bar.start()

    def close(self) -> None:
        if self.bar.live.is_started:
            self.bar.stop()

    def _draw(self, done: float | None, line: str) -> None:
        total = None if done is None else 1
        self.bar.update(self.task, total=total, completed=min(done or 0, 0.999), description=line)


class NotebookBar(PlainLines):
    """A bar in plain HTML, which needs no widgets."""

    interval = 0.25

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self.handle = display.show_in_notebook(self._content(0.0, ""), raw=True, display_id=True)

    def _draw(self, done: float | None, line: str) -> None:
        self.handle.update(self._content(done, line), raw=True)

    def _content(self, done: float | None, line: str) -> dict[str, str]:
        value = "" if done is None else f' value="{min(done, 1):.3f}"'
        bar = f"<progress{value}></progress> <code>{html.escape(line)}</code>"
        return {"text/html": bar, "text/plain": line}


def open_bar(stream: TextIO) -> PlainLines:
    if display.in_notebook():
        return NotebookBar(stream)
    # Ray Tune replaces the stream with an object that can only write.
    return TerminalBar(stream) if getattr(stream, "isatty", bool)() else PlainLines(stream)
