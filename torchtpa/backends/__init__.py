"""Ways to play a run's episodes. A new one is a file with `prepare`, and a line in `BACKENDS`."""

import importlib
from contextlib import ExitStack
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `--help` lists the back ends, and must not wait for torch
    from torchtpa.backends.base import Backend, Job
    from torchtpa.workers.crew import Crew

BACKENDS = {  # the name of each file, and its help
    "auto": "batched where that is the same task, and else gymnasium",
    "gymnasium": "the task's own step, on one environment for each episode",
    "batched": "whole populations of the MuJoCo v5 and classic control tasks at once",
    "vector": "your --vector-env",
    "tensor": "physics written in torch, on --device",
}


def open_backend(name: str, job: "Job", crew: "Crew", stack: ExitStack) -> "Backend":
    """`stack` closes whatever it opens."""
    return importlib.import_module(f"{__name__}.{name}").prepare(job, crew, stack)
