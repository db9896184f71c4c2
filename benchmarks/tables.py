"""The manual's tables on modules, functions and speed. Each yields a header and then rows."""

import math
from statistics import median

import bench_language
import bench_models
import numpy as np
from cells import Table, column, middle, number, span, times, with_range
from measuring import COCO_BUDGETS, SURROGATE_BUDGETS, Row, read_rows, select


def machine() -> Table:
    (row,) = read_rows("machine")
    yield "processor", "cores", *row["versions"]
    yield row["cpu"], row["cores"], *row["versions"].values()


def generation() -> Table:
    yield "n", "λ", "torchtpa", "ms", "pycma", "cmaes", "EvoTorch", "speed-up"
    for row in read_rows("generation"):
        peers = [row[name] for name in ("pycma", "cmaes", "EvoTorch")]
        for model in ("eigh", "cholesky", "diagonal", "low-rank"):
            if model in row:
                each = map(number, (row[model], *peers))
                yield f"{row['n']:,}", row["popsize"], model, *each, times(min(peers) / row[model])


def many() -> Table:
    yield "searches", "seconds", "solved", "a loop over `minimize`, seconds", "solved", "speed-up"
    for row in read_rows("many"):
        loop = ["", "", ""]
        if seconds := row.get("loop_seconds"):
            loop = [number(seconds), row["loop_solved"], times(seconds / row["seconds"])]
        yield f"{row['searches']:,}", number(row["seconds"]), f"{row['solved']:,}", *loop


def memory() -> Table:
    yield "n", "λ", "MB over the baseline", "in float32 numbers"
    for row in read_rows("memory"):
        numbers = row["bytes"] / (4 * row["n"] * row["popsize"])
        yield f"{row['n']:,}", row["popsize"], number(row["bytes"] / 1e6), f"{numbers:.1f} λn"


def tuning() -> Table:
    def cell(values: list[float], is_best: bool) -> str:
        typical = f"**{median(values):.4g}**" if is_best else f"{median(values):.4g}"
        return f"{typical} ({min(values):.3g} to {max(values):.3g})"

    rows = read_rows("tuning")
    solvers = list(dict.fromkeys(row["solver"] for row in rows))
    yield "problem", "trials", *solvers
    for problem in dict.fromkeys(row["problem"] for row in rows):
        for place, trials in enumerate((100, 300)):
            runs = [select(rows, problem=problem, solver=solver) for solver in solvers]
            values = [[run["best"][place] for run in own] for own in runs]
            best = min(map(median, values))
            yield problem, trials, *(cell(own, median(own) == best) for own in values)


def stragglers() -> Table:
    yield "", "seconds", "evaluations", "workers busy"
    for label, way in (("by generations", False), ("`asynchronous=True`", True)):
        rows = select(read_rows("stragglers"), asynchronous=way)
        figures = (with_range(column(rows, key)) for key in ("seconds", "evaluations"))
        yield label, *figures, f"{100 * middle(rows, 'busy'):.0f} %"


def _targets(rows: list[Row], first: int) -> list[str]:
    """Count the targets that torchtpa and pycma reached, for each budget from the `first` on."""
    ours, peer = (
        np.sum([row["reached"][first:] for row in select(rows, solver=solver)], 0)
        for solver in ("torchtpa", "pycma")
    )
    return [f"{a:,} / {b:,} ({100 * a / b:.0f} %)" for a, b in zip(ours, peer, strict=True)]


def surrogate() -> Table:
    rows = read_rows("bbob-surrogate")
    yield "n", *(f"in {budget} n" for budget in SURROGATE_BUDGETS)
    for n in sorted({row["n"] for row in rows}):
        yield n, *_targets(select(rows, n=n), 0)


def coco() -> Table:
    yield "suite", "n", "targets", *(f"in {budget:,} n" for budget in COCO_BUDGETS[2:])
    for suite in ("bbob", "bbob-mixint", "bbob-constrained"):
        rows = read_rows(suite)
        sizes = column(rows, "n")
        groups = {suite: rows}
        if suite == "bbob":
            groups["bbob without f3 and f4"] = [r for r in rows if r["function"] not in (3, 4)]
        for label, chosen in groups.items():
            cells = _targets(chosen, 2)
            unreached = [""] * (len(COCO_BUDGETS[2:]) - len(cells))
            yield (
                label,
                f"{min(sizes)} to {max(sizes)}",
                f"{51 * len(chosen) // 2:,}",
                *cells,
                *unreached,
            )


def models() -> Table:
    def cell(runs: list[Row]) -> str:
        return with_range([round(gain, 1) for gain in column(runs, "gain")])

    yield "n", "evaluations", "function", *bench_models.MODELS
    for n, budget in bench_models.BUDGETS.items():
        for function in bench_models.FUNCTIONS:
            rows = select(read_rows("models"), n=n, function=function)
            cells = (cell(select(rows, model=model)) for model in bench_models.MODELS)
            yield n, f"{budget:,}", function, *cells


def layerwise() -> Table:
    def cell(found: list[Row]) -> str:
        values = found[0]["accuracy"] if found else None
        return f"{median(values):.1f} ({min(values):.1f} to {max(values):.1f})" if values else ""

    rows = read_rows("layerwise")
    solvers = "torchtpa", "OpenES", "MeZO", "rank one", "backpropagation"
    yield "work", *solvers, "forward passes"
    for ours in select(rows, solver="torchtpa"):
        cells = (cell(select(rows, goal=ours["goal"], solver=solver)) for solver in solvers)
        yield ours["goal"], *cells, f"{100 * median(ours['forward_share']):.0f} %"


def growth() -> Table:
    yield "weights", "loss", "an evaluation, ms", "in forward passes", "memory, in weights"
    for row in read_rows("growth"):
        yield (
            f"{row['weights'] / 1e6:.1f} M",
            f"{row['first']:.2f} to {row['last']:.2f}",
            number(1000 * row["evaluation"]),
            f"{row['evaluation'] / row['forward']:.1f}",
            f"{1 + row['bytes'] / 4 / row['weights']:.1f}",
        )


def _claims(noisy: bool) -> Table:
    yield "noise" if noisy else "function", "n", "λ", "CSA", "TPA", "TPA ÷ CSA", "with β ÷ TPA"
    rows = [row for row in read_rows("claims") if bool(row["noise"]) == noisy]
    keys = ("function", "noise", "n", "population")
    for case in sorted({tuple(row[key] for key in keys) for row in rows}):
        found = select(rows, **dict(zip(keys, case, strict=True)))
        runs = [
            [count or math.inf for count in select(found, rule=rule)[0]["evaluations"]]
            for rule in ("csa", "tpa", "beta")
        ]
        csa, tpa, beta = map(median, runs)
        counts = (
            with_range(own).replace("inf", "fails") if median(own) < math.inf else "fails"
            for own in runs[:2]
        )
        ratios = (f"{r:.2f}" if 0 < r < math.inf else "" for r in (tpa / csa, beta / tpa))
        yield case[noisy], case[2], "default" if case[3] == 1 else f"× {case[3]}", *counts, *ratios


def claims() -> Table:
    return _claims(noisy=False)


def noisy_claims() -> Table:
    return _claims(noisy=True)


def one_core() -> Table:
    yield "task", "torchtpa", "EvoTorch", "ARS", "against the faster", "range"
    for row in read_rows("one_core"):
        speeds = (number(round(row[name], -2)) for name in ("torchtpa", "EvoTorch", "ARS"))
        yield row["env"], *speeds, times(row["ratio"]), span(row["range"])


def batched() -> Table:
    yield "task", "`train`, µs a step", "bare loop, µs a step", "our speed over the loop's", "range"
    for row in read_rows("batched"):
        each = (number(1e6 * row[name]) for name in ("first", "second"))
        yield row["env"], *each, times(row["ratio"]), span(row["range"])


def costs() -> Table:
    yield "a step of", "µs", "against", "its time is", "range"
    for row in read_rows("costs"):
        each = (number(1e6 * row[name]) for name in ("second", "first"))
        yield row["of"], *each, times(row["ratio"]), span(row["range"])


def language() -> Table:
    rows = [row for row in read_rows("language") if row["seed"] in bench_language.SEEDS]
    rows = select(rows, dtype="float32")
    yield "task", "method", "before", "after", "seconds", "memory"
    for task, solver in dict.fromkeys((row["task"], row["solver"]) for row in rows):
        runs = select(rows, task=task, solver=solver)
        rewards = with_range([round(reward, 2) for reward in column(runs, "reward")])
        # Rank one is played by our own code, so its memory says nothing of the method.
        memory = "" if solver == "rank one" else f"{middle(runs, 'memory'):.2f}"
        costs = f"{middle(runs, 'seconds'):.0f}", memory
        yield task, solver, f"{middle(runs, 'before'):.2f}", rewards, *costs


def language_cost() -> Table:
    one, two = read_rows("language_cost")
    yield "an evaluation, in plain calls", "two processes against one", "for plain calls alone"
    yield (
        f"{one['evaluation'] / one['plain']:.2f}",
        times(one["evaluation"] / two["evaluation"]),
        times(2 * one["plain"] / two["plain"]),
    )
