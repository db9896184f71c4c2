"""Constraints, whole numbers and SciPy's contract, on problems whose answers are known."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from helpers import in_pieces, sphere

from torchtpa import CMAES, InputError, minimize, scipy_method


def bowl(x):
    return ((x - 2) ** 2).sum(-1)


def through_scipy(options=(), f=bowl, x0=(0.0, 0.0), **given):
    return scipy.optimize.minimize(
        f, x0, method=scipy_method, options={"seed": 0, **dict(options)}, **given
    )


@pytest.mark.parametrize(
    ("g", "lowest"),
    [(lambda x: x - 1, 12), (lambda x: x**2 - 0.25, 27), (lambda x: x.cumsum(-1), 48)],
)
def test_as_many_active_constraints_as_variables(g, lowest):
    result = minimize(
        bowl, [0.0] * 12, 0.5, constraints=g, vectorized=True, seed=0, max_evals=12_000
    )
    assert (
        result.feasible and g(result.x).max() <= 0 and result.f == pytest.approx(lowest, abs=1e-4)
    )


@pytest.mark.parametrize(
    ("f", "lowest"), [(lambda x: -x.prod(), -16), (lambda x: -np.exp(x.prod() / 4), -np.exp(4))]
)
def test_a_value_that_falls_faster_than_the_penalty_rises(f, lowest):
    with np.errstate(over="ignore"):
        result = minimize(
            f,
            [1.0] * 4,
            1,
            bounds=(0, None),
            constraints=lambda x: x.sum() - 8,
            seed=0,
            max_evals=5000,
        )
    assert result.f == pytest.approx(lowest, rel=1e-3)


def test_converging_far_from_any_feasible_point_is_no_success():
    """Only the start is feasible, and by a hair's breadth nothing near the minimum is."""
    with pytest.warns(UserWarning, match="ended at an infeasible point"):
        result = minimize(bowl, [0.0, 0.0], 0.5, constraints=lambda x: 1e-30 * x.any(), seed=0)
    assert (result.stop_reason, result.f) == ("stagnated", 8)


@pytest.mark.parametrize("container", [np.empty(1), [0.0], torch.empty(1), [np.empty(())]])
def test_a_constraint_may_fill_the_same_container_each_time(container):
    def g(x):
        if isinstance(container[0], np.ndarray):
            container[0][...] = x.sum() - 1
        else:
            container[0] = x.sum() - 1
        return container

    result = minimize(bowl, [0.0, 0.0], 0.5, constraints=g, seed=0, max_evals=900)
    assert result.x.sum() <= 1 and result.f == pytest.approx(4.5, abs=1e-3)


def test_a_callback_sees_the_objective_and_not_the_penalty():
    seen = []

    def note(es):
        seen.append((es.best_f, bowl(es.best_x.numpy())))

    minimize(bowl, [0.0, 0.0], 1, constraints=lambda x: x.sum() - 1, callback=note, max_evals=200)
    np.testing.assert_array_equal(*zip(*seen, strict=True))


def test_whole_and_real_variables_of_unlike_scales():
    weights, options = np.logspace(0, 6, 12), {"vectorized": True, "max_evals": 8000, "seed": 0}
    result = minimize(
        lambda x: (x - 1) ** 2 @ weights, [3] * 12, 2, integers=range(6), target=1e-8, **options
    )
    assert result.stop_reason == "target"


def test_no_search_ends_beside_a_better_whole_number():
    result = minimize(
        lambda x: sphere(x - 5), [0] * 40, 0.01, integers=range(40), vectorized=True, seed=0
    )
    assert result.f == 0


def test_no_whole_point_is_evaluated_twice_even_across_kills(tmp_path):
    asked = []

    def search(tick):
        def f(x):
            tick()
            asked.append(tuple(x))
            return sphere(x - [3, 9, 1])

        limits = {"integers": [0, 1], "bounds": ([0, 0, 1], [12, 12, 1])}
        return minimize(f, [6, 6, 1], 3, restarts=1, seed=0, checkpoint=tmp_path / "a.pt", **limits)

    result, evaluated = in_pieces(search, 17)
    assert result.f == 0 and len(set(asked)) == evaluated == result.evaluations > 20


def test_mistakes_with_points_and_masks_are_named():
    with pytest.raises(InputError, match="looks like a mask"):
        minimize(bowl, [0] * 3, 1, integers=[0, 1, 1])
    es = CMAES([0.0, 0.0], 1, bounds=(-1, 1))
    for point in (1.0, np.float64(1), [2.0, 0.0], [0.0]):
        with pytest.raises(InputError, match="^An injected point must"):
            es.inject(point)


@pytest.mark.parametrize("form", [np.array, np.matrix, scipy.sparse.csr_array])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_scipys_linear_constraints_in_any_form(form, vectorized):
    rule = scipy.optimize.LinearConstraint(form([[1.0, 1.0], [1.0, -1.0]]), -np.inf, [1, 5])
    result = through_scipy({"vectorized": vectorized, "maxfev": 900}, constraints=rule)
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-2)


def test_scipys_constraints_cannot_change_each_others_point():
    def spoil(x):
        x -= 5
        return 1.0

    rules = [{"type": "ineq", "fun": spoil}, {"type": "ineq", "fun": lambda x: 1 - x.sum()}]
    assert through_scipy({"maxfev": 300}, constraints=rules).x.sum() <= 1


def test_scipys_callback_and_limits():
    seen = []
    result = through_scipy(
        {"maxiter": 3}, callback=lambda *, intermediate_result: seen.append(intermediate_result)
    )
    assert (result.nit, result.message, result.success) == (3, "maxiter", False)
    assert [r.fun for r in seen] == [bowl(r.x) for r in seen]
    result = through_scipy({"maxiter": 0})
    assert (result.nit, result.nfev, result.message) == (0, 1, "maxiter")
    result = through_scipy(bounds=[(3, 3), (1, 1)])
    assert (result.success, result.nfev, result.fun) == (True, 1, 2)


def test_what_scipy_method_cannot_do_is_said():
    with pytest.warns(
        scipy.optimize.OptimizeWarning, match="'popsze' is ignored. Did you mean popsize"
    ):
        through_scipy({"maxiter": 1, "popsze": 9})
    with pytest.raises(InputError, match="not 'equality'"):
        through_scipy(constraints={"type": "equality", "fun": sum})


def test_scipy_method_sends_only_what_plain_pickle_can():
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(pickle.loads(pickle.dumps(function)), *arguments)

    with Pickling(1) as pool, warnings.catch_warnings(action="error"):
        assert through_scipy({"workers": pool, "maxfev": 9}, scipy.optimize.rosen).nfev == 9


@pytest.mark.parametrize("vectorized", [False, True])
def test_with_keep_feasible_the_function_meets_no_infeasible_point(vectorized):
    def f(x):
        assert (x.sum(-1) <= 1).all()
        return sphere(x - 1)

    rule = scipy.optimize.LinearConstraint([[1, 1]], -np.inf, 1, keep_feasible=True)
    options = {"seed": 0, "maxfev": 1000, "vectorized": vectorized}
    result = scipy.optimize.minimize(
        f, [0, 0], method=scipy_method, constraints=rule, options=options
    )
    assert result.fun == pytest.approx(0.5, abs=1e-3)
