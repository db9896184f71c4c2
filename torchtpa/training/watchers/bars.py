"""One line of progress: as a live bar on a terminal or in a notebook, and else now and then."""

import html
import sys
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchtpa import notebook, text


class PlainLines:
    interval = 5.0  # seconds
    due = 0.0

    def show(self, done: float, line: str) -> None:
        if time.monotonic() >= self.due:
            self.due = time.monotonic() + self.interval
            self._draw(done, line)

    def close(self) -> None:
        pass

    def _draw(self, done: float, line: str) -> None:
        text.say(line)


class TerminalBar(PlainLines):
    interval = 0.0

    def __init__(self) -> None:
        columns = BarColumn(20), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
        self.bar = Progress(*columns, console=Console(), refresh_per_second=4)
        self.task = self.bar.add_task("", total=1)
        self.bar.start()

    def close(self) -> None:
        if self.bar.live.is_started:
            self.bar.stop()

    def _draw(self, done: float, line: str) -> None:
        self.bar.update(self.task, completed=min(done, 0.999), description=line)


class NotebookBar(PlainLines):
    """Plain HTML, which needs no widgets."""

    interval = 0.25

    def __init__(self) -> None:
        self.latest = 0.0, ""
        self.handle = notebook.display(self._content(*self.latest), raw=True, display_id=True)

    def show(self, done: float, line: str) -> None:
        self.latest = done, line
        super().show(done, line)

    def close(self) -> None:
        self._draw(*self.latest)

    def _draw(self, done: float, line: str) -> None:
        self.handle.update(self._content(done, line), raw=True)

    def _content(self, done: float, line: str) -> dict[str, str]:
        bar = f'<progress value="{min(done, 1):.3f}"></progress> <code>{html.escape(line)}</code>'
        return {"text/html": bar, "text/plain": line}


def open_bar() -> PlainLines:
    if notebook.is_running():
        return NotebookBar()
    # Ray Tune replaces the stream with an object that can only write.
    return TerminalBar() if getattr(sys.stdout, "isatty", bool)() else PlainLines()
