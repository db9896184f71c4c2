"""A run's settings and first decisions in words, for the console and TensorBoard."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchtpa.policies.agents import PRESETS
from torchtpa.runs.folder import CONFIG_FILE
from torchtpa.runs.score import Score
from torchtpa.settings.resume import code_in
from torchtpa.settings.schema import export_settings, flag
from torchtpa.training.build import Setup
from torchtpa.training.gains import gains
from torchtpa.training.hidden_speeds import would_memory_help
from torchtpa.training.methods.base import Snapshot
from torchtpa.training.methods.segments.search import Segments
from torchtpa.utils import text
from torchtpa.utils.user_code import UNNAMED

WAYS = {"episode": "whole episodes", "segment": "segments"}


def opening_lines(setup: Setup, folder: Path) -> list[str]:
    s, search = setup.settings, setup.portfolio.search
    agent = "mlp" if search.spec.hidden else s.agent if s.agent in PRESETS else "your own"
    total, searched = len(search.space.origin), len(search.space.start)
    part = f" ({searched:,} searched)" if searched < total else ""
    limits = [f"a budget of {text.counted(s.max_steps, 'step')}"]
    limits += [text.counted(s.max_generations, "generation")] if s.max_generations else []
    limits += [f"{s.max_seconds:g} s"] if s.max_seconds else []
    limits += [f"a return of {s.target:g}"] if s.target != math.inf else []
    lines = [
        f"{setup.named.name}: {agent} policy of {total:,} parameters{part}, {search.describe()} "
        f"from sigma {search.sigma:.4g}, seed {s.seed}, played {setup.backend.how}",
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
    s, notes = setup.settings, []
    if setup.chosen_by:
        notes.append(f"Candidates are scored on {WAYS[s.fitness]}, as {setup.chosen_by}.")
    if setup.controller_returns is not None and not setup.portfolio.run.generation:
        steps = setup.portfolio.run.env_steps
        notes.append(f"The network has been fitted to the controller, in {steps:,} steps.")
    if s.alive_bonus:
        notes.append(f"Training takes {s.alive_bonus:.3g} out of each step's reward.")
    if s.cvar:
        notes.append(
            f"A policy is judged by the mean of its worst {100 * s.cvar:g} % of episodes, of which "
            f"each candidate plays {s.episodes:,}."
        )
    if s.reward_clip:
        notes.append(f"Training clips each step's reward to {s.reward_clip:g}.")
    if s.patience:
        notes.append(f"Training episodes end after {s.patience:,} steps without a new high.")
    if s.horizon:
        at_first = ", at first" if s.horizon_doubling else ""
        notes.append(f"Training episodes end after {s.horizon:,} steps{at_first}.")
    return notes


def closing_notes(setup: Setup, chosen: Snapshot) -> list[str]:
    """Return notes about the policy that is handed over."""
    notes = []
    if chosen.generation:
        how = "CMA-ES on" if chosen.fitness == "episode" else "the layerwise search on"
        notes.append(
            f"Found by:    {how} {WAYS[chosen.fitness]}, in generation {chosen.generation:,}"
        )
    if setup.controller_returns is not None:
        notes.append(f"Controller:  {_against_controller(setup)}")
    if named := gains(setup.policy, chosen.weights, setup.settings.ranges or ()):
        notes.append("Gains:       " + ", ".join(f"{n} = {v:.6g}" for n, v in named.items()))
    return notes


def _against_controller(setup: Setup) -> str:
    ours = setup.evaluator.reported_returns
    theirs = np.array(setup.controller_returns or ())
    level = f"it earns {Score.of(theirs).mean:.5g}"
    count = min(len(ours), len(theirs))
    lead = Score.of(ours[:count] - theirs[:count])
    if lead.episodes < 2:
        return level
    low, high = lead.interval()
    verdict = "beats it" if low > 0 else "is behind it" if high < 0 else "is level with it"
    return (
        f"{level} on the same episodes, and the policy {verdict}: {lead.mean:+.3g}, with a 95 % "
        f"interval from {low:+.3g} to {high:+.3g}"
    )


def _needs_memory(setup: Setup) -> bool:
    searches = setup.portfolio.search, setup.portfolio.paused
    played = next((one.last_played for one in searches if isinstance(one, Segments)), None)
    if played is None or setup.policy.traces is not None or setup.named.info.team:
        return False
    tables = played.obs, played.rewards, played.ended
    return would_memory_help(*(torch.as_tensor(table, device="cpu") for table in tables))


def outlook(setup: Setup, folder: Path) -> list[str]:
    """Return lines on whether a larger budget would help, with the command that goes on."""
    s, run = setup.settings, setup.portfolio.run
    more: dict[str, float] = {}
    if s.max_generations:
        more["max_generations"] = 2 * run.generation
    if s.max_seconds:
        more["max_seconds"] = 2 * s.max_seconds
    if 2 * run.env_steps > s.max_steps:
        more["max_steps"] = 2 * max(s.max_steps, run.env_steps // 2)
    verdict = {
        True: "The return was still rising.",
        False: "The return had stopped rising.",
        None: "It is too early to tell whether the return is rising.",
    }[setup.portfolio.search.stall.is_rising]
    lines = [f"Outlook:     {verdict}", f"Continue:    {resume_command(setup, folder, more)}"]
    if _needs_memory(setup):
        lines.append("Try:         --memory, as earlier observations predict rewards much better.")
    return lines


def caveats(setup: Setup) -> list[str]:
    """Return the reasons why the bar's training return may be far from the evaluation's."""
    s = setup.settings
    applies = {
        "cut by patience": s.patience,
        "ranked by a shaped one": s.alive_bonus or s.reward_clip,
    }
    return [caveat for caveat, holds in applies.items() if holds]


def resume_command(setup: Setup, folder: Path, limits: Mapping[str, float] | None = None) -> str:
    """Return the command that continues the run, with these new limits."""
    stored, limits = export_settings(setup.settings), limits or {}
    if UNNAMED in str(stored):
        more = "".join(f", {name}={value}" for name, value in limits.items())
        return f"torchtpa.train(..., resume={str(folder)!r}{more}), with your objects again"
    words: list[Any] = [text.program("torchtpa"), "train", "--resume", text.as_argument(folder)]
    words += ["--config", text.as_argument(folder / CONFIG_FILE)] if code_in(stored) else []
    words += ["--ray", setup.workers.ray] if setup.workers.ray else []
    words += [word for name, value in limits.items() for word in (flag(name), value)]
    return text.command_line(*words)
