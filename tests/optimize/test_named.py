"""Named variables, a surrogate, and what a search shows of itself."""

import collections
import math

import numpy as np
import pytest
import torch
from helpers import sphere

from torchtpa import Choice, InputError, Integer, Real, cli, minimize, optimize_module

SPACE = {
    "rate": Real(1e-5, 1e-1, log=True),
    "share": Real(-1, 3),
    "depth": Integer(1, 8),
    "width": Integer(1, 1000, log=True),
    "kind": Choice(["a", None, (1, 2), "d"]),
}
BEST = {"rate": 1e-4, "share": 2.0, "depth": 7, "width": 3, "kind": 0}


def mixed(v):
    reals = (math.log10(v["rate"]) + 4) ** 2 + (v["share"] - 2) ** 2
    return reals + (v["depth"] - 7) ** 2 + math.log(v["width"] / 3) ** 2 + (v["kind"] != (1, 2))


def recorded(f):
    calls = []
    return calls, lambda x: calls.append(x.copy()) or f(x)


@pytest.mark.parametrize(
    ("options", "budget"), [({}, 150), ({"surrogate": False}, 900), ({"step_size": "tpa"}, 400)]
)
def test_a_mixed_function_is_solved_on_plain_values_and_none_twice(options, budget):
    calls, f = recorded(mixed)
    result = minimize(f, SPACE, max_evals=budget, seed=0, **options)
    assert result.x | {"kind": 0} == pytest.approx(BEST, rel=1e-2)
    assert result.f == mixed(result.x) < 1e-4
    assert len({repr(v) for v in calls}) == len(calls) == result.evaluations == budget
    for v in calls:
        assert [type(v[name]) for name in list(SPACE)[:4]] == [float, float, int, int]
        assert all(SPACE[n].low <= v[n] <= SPACE[n].high for n in list(SPACE)[:4])


def test_the_first_values_are_the_first_trial():
    space = {
        "rate": Real(1e-5, 1, log=True, first=0.003),
        "edge": Real(0.1, 0.7, first=0.69),
        "size": Integer(1, 99, log=True, first=70),
        "flag": Choice(np.array([True, False]), first=False),
    }
    result = minimize(lambda v: 0.0, space, max_evals=1)
    assert result.x == {"rate": 0.003, "edge": 0.69, "size": 70, "flag": False}
    assert type(result.x["flag"]) is bool


@pytest.mark.parametrize("best", range(7))
def test_choices_have_no_order(best):
    space = {"x": Real(-1, 1), "c": Choice(range(7))}
    calls, f = recorded(lambda v: v["x"] ** 2 + (v["c"] != best) * (2 - abs(v["c"] - best) / 7))
    assert minimize(f, space, max_evals=150, surrogate=False, seed=1).x["c"] == best
    assert collections.Counter(v["c"] for v in calls[100:]).most_common(1)[0][0] == best


def test_a_small_space_is_searched_once_and_no_more():
    calls, f = recorded(lambda v: -v["n"] * len(v["word"]))
    space = {"n": Integer(1, 3), "word": Choice(["a", "ccc", "bb"]), "only": Choice([0])}
    result = minimize(f, space, max_evals=500, seed=0)
    assert (result.f, len(calls), result.stop_reason) == (-9, 9, "converged_x")


@pytest.mark.parametrize("budget", range(2, 9))
def test_a_budget_below_the_population_is_spent_on_new_points(budget):
    space = {"n": Integer(1, 3), "word": Choice(["a", "ccc", "bb"])}
    assert minimize(lambda v: v["n"], space, max_evals=budget, seed=0).evaluations == budget
    whole = {"integers": [0, 1], "bounds": (0, 2), "max_evals": budget, "seed": 0}
    assert minimize(sphere, [1.0, 1.0], 0.5, **whole).evaluations <= budget


def test_named_variables_with_constraints_noise_and_maximize():
    space = {"x": Real(0, 4), "kind": Choice(["a", "b"])}

    def gain(v):
        return v["x"] + (v["kind"] == "b")

    options = {"maximize": True, "max_evals": 600, "seed": 0}
    held = minimize(gain, space, constraints=lambda v: v["x"] - 3, **options)
    assert held.f == pytest.approx(4, abs=1e-2) and held.feasible
    noisy = minimize(lambda v: gain(v) + torch.randn(()).item(), space, noisy=True, **options)
    assert noisy.x == {"x": pytest.approx(4, abs=0.05), "kind": "b"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(1, 1), "low below its high"),
        (lambda: Real(0, 1, log=True), "above 0"),
        (lambda: Real(0, math.inf), "Real's high"),
        (lambda: Real(0, 1, first=2), "between"),
        (lambda: Integer(0.5, 3), "whole number"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Choice({1, 2}), "list of options"),
        (lambda: Choice([1], first=2), "not among"),
        (lambda: minimize(mixed, {}), "no variable"),
        (lambda: minimize(mixed, {"x": (0, 1)}), "'x' is .*constants"),
        (lambda: minimize(mixed, SPACE, 3.0), "share of each range"),
        (lambda: minimize(mixed, SPACE, bounds=(0, 1)), "bounds and named"),
        (lambda: minimize(mixed, SPACE, vectorized=True), "named variables and vectorized"),
        (lambda: minimize(sphere, [1.0]), "needs sigma"),
        (lambda: minimize(mixed, SPACE, surrogate=True, noisy=True), "surrogate and noisy"),
        (lambda: minimize(sphere, np.ones(201), 1, surrogate=True), "up to 200"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("surrogate", [False, True])
@pytest.mark.parametrize("stop", [1, 7, 40])
def test_a_search_resumes_exactly_and_pays_for_nothing_twice(tmp_path, surrogate, stop):
    def stopping(v):
        if len(calls) == stop:
            raise KeyboardInterrupt
        return f(v)

    options = {"max_evals": 70, "seed": 0, "checkpoint": tmp_path / "a.pt"}
    calls, f = recorded(mixed)
    minimize(stopping, SPACE, surrogate=surrogate, **options)
    resumed = minimize(f, SPACE, **options)
    assert calls.pop(stop) in calls[:stop]  # This one showed that f is the same.
    all_calls, g = recorded(mixed)
    whole = minimize(g, SPACE, surrogate=surrogate, **options | {"checkpoint": None})
    assert resumed == whole and calls == all_calls
    np.testing.assert_equal(resumed.history, whole.history)
    with pytest.raises(InputError, match="differs in variables"):
        minimize(f, SPACE | {"kind": Choice([*"abcd"])}, **options)
    with pytest.raises(InputError, match="differs in surrogate"):
        minimize(f, SPACE, surrogate=not surrogate, **options)


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"maximize": True}])
def test_a_surrogate_solves_a_turned_ellipsoid_in_few_evaluations(options):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0] * np.logspace(0, 3, 5)
    sign, seen = -1 if "maximize" in options else 1, []

    def f(x):
        return sign * np.square(x @ axes).sum(-1)

    options |= {"target": sign * 1e-8, "callback": lambda es: seen.append((es.best_x, es.best_f))}
    result = minimize(f, np.ones(5), 0.5, surrogate=True, seed=0, **options)
    assert result.stop_reason == "target" and result.evaluations < 80
    assert all(f(x.numpy()) == pytest.approx(value) for x, value in seen)  # never a modelled one


def test_a_surrogate_finds_a_minimum_on_a_bound():
    def f(x):
        return (x[0] + 1) ** 2 + 5 * (x[0] + x[1] - 1) ** 2

    result = minimize(f, [1.5, 1.5], 0.5, bounds=(0, 2), surrogate=True, max_evals=30, seed=0)
    assert result.x == pytest.approx([0, 1], abs=1e-6)


def test_a_useless_surrogate_evaluates_every_candidate():
    draws = np.random.default_rng(0)
    result = minimize(lambda x: draws.random(), [1] * 5, 1, surrogate=True, max_evals=400, seed=0)
    assert result.generations <= 400 / 8 + 5


def test_the_history_ends_at_the_result_and_is_plotted(tmp_path):
    space = {"$x_$": Real(-1, 2), "kind": Choice(["$a_$", "b"])}
    result = minimize(lambda v: v["$x_$"] ** 2 + 1, space, max_evals=45, logdir=tmp_path, seed=0)
    history = result.history
    assert (history["evaluations"][-1], history["objective/best"][-1]) == (45, result.f)
    assert len({len(column) for column in history.values()}) == 1
    assert min(map(abs, history["variables/$x_$"])) < 0.1
    titles = [axes.get_title() for axes in result.plot(tmp_path / "a.png").axes]
    assert titles == ["value", "step size σ", "axis ratio", "$x_$", "kind"]
    cli.main(["plot", str(tmp_path)])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_history_is_thinned_and_a_modules_has_its_first_weights():
    model = torch.nn.Linear(8, 8)
    history = optimize_module(model, lambda m: m.weight.norm(), popsize=4, max_evals=4500).history
    assert 500 < len(history["evaluations"]) < 1000 and len(history) == 5 + 32


@pytest.mark.parametrize(
    ("f", "options", "gaining"),
    [
        (sphere, {}, True),
        (lambda x: 1000 + sphere(x), {}, True),
        (lambda x: max(sphere(x), 3.0), {}, False),
        (sphere, {"target": 1}, None),
        (lambda x: sphere(x) * torch.rand(()).add(9).item(), {"noisy": True}, True),
        (lambda x: torch.rand(()).item(), {"noisy": True}, False),
    ],
)
def test_a_budget_stop_says_whether_the_search_was_gaining(f, options, gaining):
    torch.manual_seed(0)
    assert minimize(f, np.ones(6), 0.3, max_evals=200, seed=0, **options).gaining is gaining
