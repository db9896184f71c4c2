"""A run's settings and first decisions in words, for the console and TensorBoard."""

import math
import typing
from pathlib import Path
from typing import Any

from torchtpa.policies.agents import PRESETS
from torchtpa.runs.folder import CONFIG_FILE
from torchtpa.settings.resume import code_in
from torchtpa.settings.schema import FIELDS, Settings
from torchtpa.training.build import Setup
from torchtpa.training.gains import gains
from torchtpa.training.methods.base import Snapshot
from torchtpa.utils import text
from torchtpa.utils.user_code import UNNAMED


def opening_lines(setup: Setup, folder: Path) -> list[str]:
    config, search = setup.config, setup.portfolio.search
    space, spec, s, stored = search.space, search.spec, config.budget, config.stored
    agent = "mlp" if spec.hidden else stored["agent"] if stored["agent"] in PRESETS else "your own"
    rule = stored["step_size"] if spec.fitness == "episode" else "segments"
    total, searched = len(space.origin), len(space.start)
    part = f" ({searched:,} searched)" if searched < total else ""
    limits = [f"a budget of {text.counted(s.max_steps, 'step')}"]
    limits += (
        [text.counted(int(s.max_generations), "generation")] if s.max_generations < math.inf else []
    )
    limits += [f"{s.max_seconds:g} s"] if s.max_seconds < math.inf else []
    limits += [f"a return of {s.target:g}"] if s.target < math.inf else []
    lines = [
        f"{setup.named.name}: {agent} policy of {total:,} parameters{part}, population "
        f"{search.popsize:,}, {rule} from sigma {spec.sigma:g}, seed {config.seed}, played "
        f"{setup.backend.how}",
        f"Stops at {' or '.join(limits)}. Writing to {folder}",
    ]
    info = setup.named.info
    if setup.scored is not setup.named:
        lines.append(f"The policy is evaluated, chosen and scored on {setup.scored.name}.")
    elif info.altered:
        lines.append(
            f"This is not {info.altered} as it is registered, so neither its threshold nor its "
            "preset applies."
        )
    if info.team:
        lines.append(
            f"Its {info.team} agents share the policy. A return is the sum of all their rewards, "
            "and a step is one agent's action."
        )
    return lines + first_notes(setup)


def first_notes(setup: Setup) -> list[str]:
    """Return notes on how training departs from the task, by the user's choice or by ours."""
    s, own, notes = setup.config, setup.config.episodes, []
    if s.reason and not setup.portfolio.run.generation:
        way = "segments" if s.methods[0] == "segment" else "whole episodes"
        notes.append(f"Candidates are scored on {way}, as {s.reason}.")
    bonus = (
        _alive_bonus(setup)
        if setup.portfolio.problem.env.terminates or not s.adapts_alive_bonus
        else 0
    )
    if bonus and s.adapts_alive_bonus:
        notes.append(
            f"Merely surviving is rewarded, so training takes {bonus:.3g} out of each step's "
            "reward. A run begun with --alive-bonus 0 does not."
        )
    elif bonus:
        notes.append(f"Training takes {bonus:.3g} out of each step's reward.")
    if s.cvar:
        notes.append(
            f"A policy is judged by the mean of its worst {100 * s.cvar:g} % of episodes, of which "
            f"each candidate plays {own.episodes:,}."
        )
    if s.reward_clip:
        notes.append(f"Training clips each step's reward to {s.reward_clip:g}.")
    if own.patience:
        notes.append(f"Training episodes end after {own.patience:,} steps without a new high.")
    if own.horizon:
        at_first = ", at first" if own.horizon_doubling else ""
        notes.append(f"Training episodes end after {own.horizon:,} steps{at_first}.")
    return notes


def closing_notes(setup: Setup, chosen: Snapshot) -> list[str]:
    """Return notes about the policy that is handed over."""
    notes = []
    if chosen.generation and chosen.search != setup.portfolio.search.spec.number:
        notes.append("An earlier search beat the one that ran last, so its policy is the result.")
    if named := gains(setup.policy, chosen.weights, setup.config.ranges):
        notes.append("Gains:       " + ", ".join(f"{n} = {v:.6g}" for n, v in named.items()))
    return notes


def _alive_bonus(setup: Setup) -> float:
    """Return what the search in progress takes out of each step's reward."""
    on_segments = setup.portfolio.search.spec.fitness == "segment"
    return (
        0.0 if on_segments and setup.config.adapts_alive_bonus else setup.portfolio.run.alive_bonus
    )


def caveats(setup: Setup) -> list[str]:
    """Return the reasons why the bar's training return may be far from the evaluation's."""
    applies = {
        "cut by patience": setup.config.episodes.patience,
        "ranked by a shaped one": (setup.portfolio.run.uneven and _alive_bonus(setup))
        or setup.config.reward_clip,
    }
    return [caveat for caveat, holds in applies.items() if holds]


def hyperparameters(stored: dict[str, Any]) -> dict[str, tuple[type, Any]]:
    """Return every setting for the HParams tab, which needs the same columns in all runs."""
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


def resume_command(setup: Setup, folder: Path) -> str:
    words = [text.program("torchtpa"), "train", "--resume", text.as_argument(folder)]
    stored, ray = dict(setup.config.stored), setup.workers.ray
    if code_in(stored):
        if UNNAMED in str(stored):
            return f"torchtpa.train(..., resume={str(folder)!r}), with your objects again"
        words += ["--config", text.as_argument(folder / CONFIG_FILE)]
    return text.command_line(*words, *(["--ray", ray] if ray else []))
