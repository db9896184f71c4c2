"""A run's settings and first decisions in words, for the console and TensorBoard."""

import math
import typing
from pathlib import Path
from typing import Any

from torchtpa.policies.agents import Agent
from torchtpa.runs.folder import CONFIG_FILE
from torchtpa.settings.resume import code_in
from torchtpa.settings.schema import FIELDS, Settings, export_settings
from torchtpa.training.base import Snapshot
from torchtpa.training.build import Setup
from torchtpa.training.gains import gains
from torchtpa.utils import text
from torchtpa.utils.user_code import UNNAMED


def opening_lines(setup: Setup, folder: Path) -> list[str]:
    s, search = setup.settings, setup.portfolio.search
    space, config = search.space, search.config
    agent = "mlp" if config.hidden else s.agent if Agent(s.agent).is_preset else "your own"
    rule = s.step_size if config.fitness == "episode" else f"segments of {s.segment_length} steps"
    total, searched = len(space.origin), len(space.start)
    part = f" ({searched:,} searched)" if searched < total else ""
    limits = [f"a budget of {text.counted(s.max_steps, 'step')}"]
    limits += [text.counted(s.max_generations, "generation")] if s.max_generations else []
    limits += [f"{s.max_seconds:g} s"] if s.max_seconds else []
    limits += [f"a return of {s.target:g}"] if s.target not in (None, math.inf) else []
    lines = [
        f"{setup.named.name}: {agent} policy of {total:,} parameters{part}, population "
        f"{config.popsize:,}, {rule} from sigma {config.sigma:g}, seed {s.seed}, played "
        f"{setup.backend.how}",
        f"Stops at {' or '.join(limits)}. Writing to {folder}",
    ]
    facts = setup.named.facts
    if setup.scored is not setup.named:
        lines.append(f"The policy is checked, chosen and scored on {setup.scored.name}.")
    elif facts.altered:
        lines.append(
            f"This is not {facts.altered} as it is registered, so neither its threshold nor its "
            "preset applies."
        )
    if facts.team:
        lines.append(
            f"Its {facts.team} agents share the policy. A return is the sum of all their rewards, "
            "and a step is one agent's action."
        )
    return lines + first_notes(setup)


def first_notes(setup: Setup) -> list[str]:
    """How training departs from the task, by the user's choice or by ours."""
    s, notes = setup.settings, [f"Candidates are scored on {setup.choice}."] * bool(setup.choice)
    if _alive_bonus(setup):
        why = "Merely surviving is rewarded, so training" if s.alive_bonus == "auto" else "Training"
        notes.append(f"{why} takes {_alive_bonus(setup):.3g} out of each step's reward.")
        notes[-1] += " A run begun with --alive-bonus 0 does not." * (s.alive_bonus == "auto")
    if s.cvar:
        notes.append(
            f"A policy is judged by the mean of its worst {100 * s.cvar:g} % of episodes, of which "
            f"each candidate plays {s.episodes:,}."
        )
    if s.reward_clip:
        notes.append(f"Training clips each step's reward to {s.reward_clip:g}.")
    if s.patience:
        notes.append(f"Training episodes end after {s.patience:,} steps without a new high.")
    if isinstance(s.horizon, int):
        notes.append(
            f"Training episodes end after {s.horizon:,} steps"
            + ", at first" * bool(s.horizon_doubling)
            + "."
        )
    return notes


def closing_notes(setup: Setup, chosen: Snapshot) -> list[str]:
    """About the policy that is handed over."""
    notes = []
    if chosen.generation and chosen.search != setup.portfolio.search.config.number:
        notes.append("An earlier search beat the one that ran last, so its policy is handed over.")
    if named := gains(setup.policy, chosen.weights, setup.settings.ranges or ()):
        notes.append("Gains:       " + ", ".join(f"{n} = {v:.6g}" for n, v in named.items()))
    return notes


def _alive_bonus(setup: Setup) -> float:
    """What the search in progress takes out of each step's reward."""
    on_segments = setup.portfolio.search.config.fitness == "segment"
    return (
        0.0
        if on_segments and setup.settings.alive_bonus == "auto"
        else setup.portfolio.run.alive_bonus
    )


def caveats(setup: Setup) -> list[str]:
    """For the bar, since a training return far from the evaluation's looks like a fault."""
    s = setup.settings
    shaped = _alive_bonus(setup) or s.reward_clip
    return ["cut by patience"] * bool(s.patience) + ["ranked by a shaped one"] * bool(shaped)


def hyperparameters(stored: dict[str, Any]) -> dict[str, tuple[type, Any]]:
    """Every run must list the same columns, because the HParams tab takes them from one."""
    table: dict[str, tuple[type, Any]] = {}
    for name, hint in typing.get_type_hints(Settings).items():
        if FIELDS[name]["group"] in ("task", "policy", "search", "stop"):
            value = stored.get(name)
            if hint is bool:
                table[name] = bool, value
            elif hint in (int, float, int | None, float | None):
                table[name] = float, None if value is None or math.isinf(value) else value
            else:
                table[name] = str, text.printable("" if value is None else value)
    return table


def resume_command(settings: Settings, folder: Path) -> str:
    words = [text.program("torchtpa"), "train", "--resume", text.as_argument(folder)]
    stored = export_settings(settings)
    if code_in(stored):
        if UNNAMED in str(stored):
            return f"torchtpa.train(..., resume={str(folder)!r}), with your objects again"
        words += ["--config", text.as_argument(folder / CONFIG_FILE)]
    return text.command_line(*words, *(["--ray", settings.ray] if settings.ray else []))
