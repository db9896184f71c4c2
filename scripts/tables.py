"""The manual's tables. Each function yields a header and then rows."""

import math
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

import bench_study
from bench_tasks import GOALS, WITHOUT_PRESETS, fingerprint
from measuring import Row, read_rows, select

Table = Iterator[Sequence[Any]]


def number(value: float) -> str:
    return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}").replace("-", "−")


def against(ratio: float, goal: float, unit: str = "×") -> str:
    return f"{number(ratio)}{unit} (goal {goal:g}{unit}{'' if ratio >= goal else ', **missed**'})"


def span(values: Sequence[float]) -> str:
    return f"{number(min(values))} to {number(max(values))}"


def machine() -> Table:
    (row,) = read_rows("machine")
    yield "processor", "cores", *row["versions"]
    yield row["cpu"], row["cores"], *row["versions"].values()


def generation() -> Table:
    yield "n", "λ", "torchtpa", "ms", "pycma", "cmaes", "EvoTorch", "speed-up"
    for row in read_rows("generation"):
        peers = [row[name] for name in ("pycma", "cmaes", "EvoTorch")]
        for model, goal in (("eigh", 1.5), ("cholesky", 3), ("diagonal", 3)):
            if model in row:
                rival, goal = (row["pycma"], 1) if row["n"] == 10 else (min(peers), goal)
                times = map(number, (row[model], *peers))
                yield (
                    f"{row['n']:,}",
                    row["popsize"],
                    model,
                    *times,
                    against(rival / row[model], goal),
                )


def module() -> Table:
    yield "options", "data rows", "vmap, ms", "loop, ms", "speed-up"
    for row in read_rows("module"):
        options = ", ".join(f"`{name}={value!r}`" for name, value in row["options"].items())
        times = number(row["vmap"]), number(row["loop"])
        yield options or "defaults", row["rows"], *times, against(row["loop"] / row["vmap"], 3)


def memory() -> Table:
    yield "n", "λ", "MB over the baseline", "in float32 numbers (goal: at most 4 λn)"
    for row in read_rows("memory"):
        numbers = row["bytes"] / (4 * row["n"] * row["popsize"])
        yield f"{row['n']:,}", row["popsize"], number(row["bytes"] / 1e6), f"{numbers:.1f} λn"


def laziness() -> Table:
    rows = read_rows("laziness")
    yield "k", *(row["laziness"] for row in rows)
    yield "evaluations", *(number(row["evaluations"]) for row in rows)


def bbob() -> Table:
    rows, solvers = read_rows("bbob"), ("pycma", "tpa-rank", "tpa")
    yield "n", "targets", "pycma's IPOP", "`tpa-rank` (goal 100 %)", "`tpa` (goal 95 %)"
    for label, chosen in ((5, select(rows, n=5)), (20, select(rows, n=20)), ("both", rows)):
        peer, *ours = (sum(r["reached"][-1] for r in select(chosen, solver=s)) for s in solvers)
        shares = (f"{count:,} ({100 * count / peer:.1f} %)" for count in ours)
        yield label, f"{51 * len(chosen) // len(solvers):,}", f"{peer:,}", *shares


def _claims(noisy: bool) -> Table:
    yield (
        "noise" if noisy else "function",
        "n",
        "λ",
        "CSA",
        "TPA",
        "TPA, β = 0.1",
        "TPA ÷ CSA",
        "β ÷ TPA",
    )
    rows = [row for row in read_rows("claims") if bool(row["noise"]) == noisy]
    keys = ("function", "noise", "n", "population")
    for case in sorted({tuple(row[key] for key in keys) for row in rows}):
        found = select(rows, **dict(zip(keys, case, strict=True)))
        csa, tpa, beta = (
            median(count or math.inf for count in select(found, rule=rule)[0]["evaluations"])
            for rule in ("csa", "tpa", "beta")
        )
        counts = (number(c) if c < math.inf else "fails" for c in (csa, tpa, beta))
        ratios = (f"{r:.2f}" if 0 < r < math.inf else "" for r in (tpa / csa, beta / tpa))
        yield case[noisy], case[2], "default" if case[3] == 1 else f"× {case[3]}", *counts, *ratios


def claims() -> Table:
    return _claims(noisy=False)


def noisy_claims() -> Table:
    return _claims(noisy=True)


def one_core() -> Table:
    goals = {"Cart": 7, "Pend": 5, "Luna": 3, "Half": 2, "Hopp": 1.4}
    yield "task", "torchtpa", "EvoTorch", "ARS", "against the faster", "range"
    for row in read_rows("one_core"):
        speeds = (number(round(row[name], -2)) for name in ("torchtpa", "EvoTorch", "ARS"))
        yield row["env"], *speeds, against(row["ratio"], goals[row["env"][:4]]), span(row["range"])


def limit() -> Table:
    yield "task", "share of the limit", "range"
    for row in read_rows("limit"):
        goal = 65 if row["env"] in ("CartPole-v1", "Pendulum-v1") else 85
        shares = [100 * share for share in row["range"]]
        yield row["env"], against(100 * row["ratio"], goal, " %"), span(shares)


def scaling() -> Table:
    def line(label: str, row: Row, first: str, second: str, goal: float) -> Sequence[Any]:
        speeds = (number(round(row[name], -2)) for name in (first, second))
        return label, *speeds, against(row["ratio"], goal), span(row["range"])

    yield "comparison", "steps/s", "against", "ratio", "range"
    for row in read_rows("workers"):
        yield line(f"two workers against one, {row['env']}", row, "two", "one", 1.8)
    for row in read_rows("ray"):
        yield line(f"Ray against local workers, {row['env']}", row, "ray", "local", 0.9)
    for row in read_rows("tensor"):
        peer = max(("EvoTorch", "ARS"), key=row.__getitem__)
        yield line(
            f"tensor Pendulum with `{row['rule']}` against {peer}", row, "torchtpa", peer, 200
        )


def messages() -> Table:
    (row,) = read_rows("ray")
    yield "bytes out", "bytes back", "round trip on Ray, ms", "one episode, ms"
    yield (*(number(row[name]) for name in ("sent", "returned", "round_trip_ms", "episode_ms")),)


def solve() -> Table:
    rows = read_rows("solve")
    ours = median(row["seconds"] for row in select(rows, solver="torchtpa"))
    yield "trainer", "seconds", "steps", "torchtpa is sooner by"
    for solver, goal in (("torchtpa", 0), ("ARS", 5), ("PPO", 30)):
        seconds, steps = (
            median(r[k] for r in select(rows, solver=solver)) for k in ("seconds", "steps")
        )
        yield solver, number(seconds), number(steps), against(seconds / ours, goal) if goal else ""


def growth() -> Table:
    yield "population", "generations", "peak MB", "µs a step"
    for row in read_rows("growth"):
        yield (
            row["popsize"],
            row["generations"],
            number(row["megabytes"]),
            number(row["microseconds"]),
        )


def current_runs(env: str, name: str = "tasks") -> list[Row]:
    return select(read_rows(name), env=env, preset=fingerprint(env))


def tasks() -> Table:
    yield "task", "steps", "median return", "goal", "each seed"
    for env, (goal, budget, seeds) in GOALS.items():
        runs = current_runs(env)
        assert all(run["steps"] <= budget for run in runs)
        returns = sorted(run["return"] for run in runs)
        whole = len(returns) == seeds
        middle = f"**{number(median(returns))}**" if whole else f"{len(runs)} of {seeds} seeds run"
        # Once most seeds are below the goal, so is the median, whatever the others reach.
        verdict = ", missed" if sum(value < goal for value in returns) > seeds / 2 else ""
        yield env, f"{budget:,}", middle, number(goal) + verdict, ", ".join(map(number, returns))


def defaults() -> Table:
    yield "task", "solved", "median steps", "return at ¼, ½ and ¾ of the run", "median return"
    for env in WITHOUT_PRESETS:
        if runs := select(read_rows("defaults"), env=env):
            along = (number(median(run["curve"][at] for run in runs)) for at in (5, 10, 15))
            steps, final = (number(median(run[key] for run in runs)) for key in ("steps", "return"))
            yield (
                env,
                f"{sum(run['solved'] for run in runs)} of {len(runs)}",
                steps,
                ", ".join(along),
                final,
            )


def cartpole() -> Table:
    runs = current_runs("CartPole-v1", "cartpole")
    steps = [run["steps"] for run in runs]
    yield "solved", "median steps", "range", "return of the saved policies in a plain loop"
    solved = f"{sum(run['solved'] for run in runs)} of {len(runs)}"
    yield solved, number(median(steps)), span(steps), span([run["plain_loop"] for run in runs])


def study() -> Table:
    yield "task", "σ₀", *bench_study.RULES
    for env in bench_study.TASKS:
        for factor in bench_study.FACTORS:
            rows = select(read_rows("study"), env=env, factor=factor)
            bands = [
                bench_study.band([row["returns"][-1] for row in select(rows, rule=rule)])
                for rule in bench_study.RULES
            ]
            yield (
                env,
                f"× {factor:g}",
                *(f"{number(m)} ({number(low)}, {number(high)})" for low, m, high in bands),
            )
