"""A run's settings in words, for the console and TensorBoard."""

import math
from pathlib import Path
from typing import Any

from torchtpa import text
from torchtpa.policies.agents import Agent
from torchtpa.runs.folder import CONFIG_FILE
from torchtpa.settings.resume import code_in
from torchtpa.settings.schema import FIELDS, Settings, export_settings
from torchtpa.training.setup import Setup
from torchtpa.user_code import UNNAMED


def opening_lines(setup: Setup, folder: Path) -> list[str]:
    s, space = setup.settings, setup.search.space
    agent = s.agent if Agent(s.agent).is_preset else "your own"
    total, searched = len(space.origin), len(space.start)
    part = f" ({searched:,} searched)" if searched < total else ""
    limits = [f"a budget of {text.counted(s.max_steps, 'step')}"]
    limits += [text.counted(s.max_generations, "generation")] if s.max_generations else []
    limits += [f"{s.max_seconds:g} s"] if s.max_seconds else []
    limits += [f"a return of {s.target:g}"] if s.target not in (None, math.inf) else []
    return [
        f"{setup.name}: {agent} policy of {total:,} parameters{part}, population "
        f"{s.popsize}, {s.step_size} from sigma {s.sigma:g}, seed {s.seed}, played "
        f"{setup.backend.how}",
        f"Stops at {' or '.join(limits)}. Writing to {folder}",
    ]


def hyperparameters(stored: dict[str, Any]) -> dict[str, Any]:
    """Every run must list the same keys, because the HParams tab takes its columns from one."""
    names = [name for name, about in FIELDS.items() if about["group"] in ("policy", "search")]
    return {name: stored.get(name, "") for name in ("env", *names)}


def resume_command(settings: Settings, folder: Path) -> str:
    words = [text.program("torchtpa"), "train", "--resume", text.as_argument(folder)]
    stored = export_settings(settings)
    if code_in(stored):
        if UNNAMED in str(stored):
            return f"torchtpa.train(..., resume={str(folder)!r}), with your objects again"
        words += ["--config", text.as_argument(folder / CONFIG_FILE)]
    return text.command_line(*words, *(["--ray", settings.ray] if settings.ray else []))
