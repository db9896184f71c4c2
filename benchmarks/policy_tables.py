"""The manual's tables on policies. Each function yields a header and then rows."""

import math
from statistics import fmean, median

import bench_memory
import bench_ppo
from bench_suite import NOTHING, median_returns
from bench_tasks import BUDGETS
from cells import Table, middle, number, span, times, with_range
from measuring import Row, read_rows, select
from suite import TASKS

PUBLISHED = {  # PPO's and ARS's returns and steps; docs/results.md gives the sources
    "Acrobot-v1": ("−74 at 1 M", "−83 at 0.5 M"),
    "MountainCar-v0": ("−110", "−122 at 0.5 M"),
    "MountainCarContinuous-v0": ("", "96.7 at 0.5 M"),
    "Pendulum-v1": ("−172 at 0.1 M", "−213 at 2 M"),
    "LunarLander-v3": ("242 at 1 M", ""),
    "Reacher-v5": ("−4.1 at 1 M †", ""),
    "InvertedDoublePendulum-v5": ("9,231 at 1 M †", ""),
    "Swimmer-v5": ("282", "355 at 2 M"),
    "HalfCheetah-v5": ("5,819 at 1 M", "4,815 at 12 M"),
    "Hopper-v5": ("2,410 at 1 M", "3,344 at 7 M"),
    "Walker2d-v5": ("3,479", "2,994 at 75 M"),
    "BipedalWalker-v3": ("288 at 5 M", ""),
    "Ant-v5": ("3,258 at 1 M †", "2,334 at 75 M"),
    "Humanoid-v5": ("787 at 1 M †", "878 at 10 M"),
}
SAC = {  # at 1 M steps
    "HalfCheetah-v5": "11,321",
    "Hopper-v5": "2,787",
    "Walker2d-v5": "4,536",
    "Ant-v5": "5,734",
    "Humanoid-v5": "4,826",
}


def measured_tasks() -> dict[str, list[Row]]:
    runs = {env: select(read_rows("tasks"), env=env) for env in BUDGETS}
    return {env: found for env, found in runs.items() if found}


def tasks() -> Table:
    yield "task", "steps", "median return", "each seed", "minutes", "PPO", "SAC", "ARS", "commit"
    for env, runs in measured_tasks().items():
        ppo, ars = PUBLISHED.get(env, ("", ""))
        successes = [run["successes"] for run in runs if run.get("successes") is not None]
        yield (
            env.partition(":")[2] if env.startswith(("shimmy", "gymnasium", "minigrid")) else env,
            f"{middle(runs, 'steps') / 1e6:.1f} M",
            f"**{number(middle(runs))}**"
            + (f", {median(successes):.0%} successes" if successes else ""),
            ", ".join(map(number, sorted(run["return"] for run in runs))),
            f"{middle(runs, 'seconds') / 60:.1f}",
            ppo,
            SAC.get(env, ""),
            ars,
            ", ".join(dict.fromkeys(run["commit"] for run in runs)),
        )


def cartpole() -> Table:
    runs = read_rows("cartpole")
    steps, solved = [run["steps"] for run in runs], sum(run["solved"] for run in runs)
    plain = span([run["plain_loop"] for run in runs])
    yield "solved", "median steps", "range", "return in a plain loop"
    yield f"{solved} of {len(runs)}", number(median(steps)), span(steps), plain


def _returns(rows: list[Row]) -> str:
    return with_range([round(row["return"], 2) + 0.0 for row in rows])  # Adding 0 turns −0 into 0.


def wide() -> Table:
    yield "rows", "steps", "calls of `step`", "of them for evaluation", "return"
    rows = read_rows("wide")
    for count, steps in dict.fromkeys((row["rows"], row["budget"]) for row in rows):
        runs = select(rows, rows=count, budget=steps)
        share = f"{100 * middle(runs, 'evaluating'):.0f} %"
        yield (
            f"{count:,}",
            f"{steps / 1e6:.1f} M",
            number(middle(runs, "calls")),
            share,
            _returns(runs),
        )


def _scores(rows: list[Row]) -> dict[str, float]:
    returns = median_returns(rows, list(TASKS))
    return {name: task.score(returns[name]) for name, task in TASKS.items()}


def suite() -> Table:
    plain, remembering = (select(read_rows("suite"), off=off) for off in (NOTHING, "forgetting"))
    scores, with_memory = _scores(plain), _scores(remembering)
    yield "task", "steps", "return", "scores 0 and 1", "score", "with `--memory`", "seconds"
    for name, task in TASKS.items():
        runs, ends = select(plain, task=name), f"{number(task.poor)}; {number(task.good)}"
        both = f"{scores[name]:.2f}", f"{with_memory[name]:.2f}"
        yield name, f"{task.steps:,}", _returns(runs), ends, *both, round(middle(runs, "seconds"))
    yield (
        "**mean**",
        "",
        "",
        "",
        *(f"**{fmean(s.values()):.2f}**" for s in (scores, with_memory)),
        "",
    )


def remembering() -> Table:
    def cell(runs: list[Row]) -> str:
        return f"{_returns(runs)} in {middle(runs, 'seconds'):.0f} s" if runs else ""

    ways = *bench_memory.WAYS, bench_memory.PEER
    yield "task", *ways
    for task in bench_memory.TASKS:
        yield task, *(cell(select(read_rows("remembering"), task=task, way=way)) for way in ways)


def controller() -> Table:
    rows = read_rows("controller")
    yield "steps", "the policy", "its lead over the controller"
    for steps in dict.fromkeys(row["steps"] for row in rows):
        runs = select(rows, steps=steps)
        leads = [round(run["return"] - run["controller"], 1) for run in runs]
        yield f"{steps:,}", _returns(runs), with_range(leads)


def races(task: str) -> dict[str, list[Row]]:
    rows = [r for r in select(read_rows("ppo"), task=task) if r["seed"] != bench_ppo.TUNING_SEED]
    ours = select(rows, solver=bench_ppo.OURS)
    return {"torchtpa": ours, "PPO": [row for row in rows if row not in ours]}


def ppo() -> Table:
    yield "task", "return", "torchtpa, seconds", "PPO, seconds", "PPO's settings", "sooner by"
    for task, (goal, limit, _) in bench_ppo.GOALS.items():
        runs = races(task)
        ours, peer = (
            [round(bench_ppo.seconds_to_goal(r), 1) for r in own] for own in runs.values()
        )
        cells = (with_range(own).replace("inf", f"over {limit}") for own in (ours, peer))
        lead = times(round(min(median(peer), limit) / median(ours), 1))
        lead = f"over {lead}" if median(peer) == math.inf else lead
        settings = runs["PPO"][0]["solver"]
        yield task, number(goal), *cells, settings, lead if median(ours) < math.inf else ""
