"""Let Ctrl-C stop a loop over `train`, although `train` itself returns, as programs rely on.

The call that was interrupted is remembered. If the next one comes the same way from a function
that is still running, a loop has gone round, and the interruption is raised there.
"""

import itertools
import traceback
from pathlib import Path
from types import FrameType
from typing import Any

NEAREST = 5  # callers; enough for a helper inside an Optuna study
_interrupted: list[tuple[list[tuple[FrameType, int]], Path]] = []


def remember(caller: FrameType, folder: Path) -> None:
    _interrupted[:] = [(_calls(caller), folder.resolve())]


def stop_if_going_round(caller: FrameType, resume: Any) -> None:
    if not _interrupted:
        return
    calls, folder = _interrupted.pop()
    if resume is not None and Path(resume).expanduser().resolve() == folder:
        return  # the program has seen the interruption, and chosen to go on
    for (then, line_then), (now, line) in zip(calls, _calls(caller), strict=False):
        if then.f_code is not now.f_code or line_then != line:
            return
        if then is now:
            raise KeyboardInterrupt


def _calls(caller: FrameType) -> list[tuple[FrameType, int]]:
    return list(itertools.islice(traceback.walk_stack(caller), NEAREST))
