"""Many searches as one batch."""

import math

import numpy as np
import pytest
import torch
from helpers import devices_required
from numpy.testing import assert_allclose

from torchtpa import CMAES, InputError, Tolerances, minimize_many
from torchtpa.cmaes import generation
from torchtpa.cmaes.batch import BatchedCMAES

CENTRES = np.random.default_rng(0).uniform(-2, 2, (6, 3))


def bowls(x):
    return ((x - CENTRES[:, None]) ** 2 * [1, 10, 100]).sum(2)


@pytest.mark.parametrize("decimals", [12, -1], ids=["distinct values", "ties"])
def test_each_row_follows_cmaes(monkeypatch, decimals):
    def f(x):
        return (x.square() * torch.tensor([1.0, 10, 100, 1000])).sum(-1).round(decimals=decimals)

    start = torch.ones(3, 4, dtype=torch.float64)
    batch = BatchedCMAES(start, 0.5, None, None, 0, None)
    single = CMAES(start[1], 0.5, step_size="tpa-robust", decomposition="cholesky")
    for _ in range(12):
        state, points = batch.generator.get_state(), batch.ask()
        normals = torch.randn(points.shape, generator=torch.Generator().set_state(state))[1]
        monkeypatch.setattr(generation, "standard_normal", lambda *_, z=normals: z)
        own = single.ask()
        assert_allclose(own, points[1], rtol=1e-5, atol=1e-7)
        batch.tell(f(points))
        single.tell(f(own))
    assert single.sigma == pytest.approx(float(batch.sigma[1]))
    assert_allclose(single.covariance_matrix, batch.C[1], rtol=1e-5, atol=1e-7)


def test_each_finds_its_own_optimum_and_stops_by_itself():
    result = minimize_many(bowls, np.zeros((6, 3)), 1.0, seed=0)
    assert_allclose(result.x, CENTRES, atol=1e-5)
    assert_allclose(result.f, bowls(result.x[:, None])[:, 0])
    assert set(result.stop_reason) == {"converged_f"} and len(set(result.evaluations)) > 1


def test_a_bad_search_disturbs_no_other():
    def spoilt(x):
        values = bowls(x)
        values[0], values[1], values[2] = math.nan, x[1, :, 0], 7
        return values

    plain, result = (minimize_many(f, np.zeros((6, 3)), 1.0, seed=0) for f in (bowls, spoilt))
    assert result.stop_reason[:3] == ["no_finite_value", "diverged", "flat"]
    assert result.f[0] == math.inf and np.array_equal(result.x[3:], plain.x[3:])


def test_bounds_for_each_search_and_maximize():
    high = np.linspace(0, 1, 6)[:, None]

    def f(x):
        assert (x >= -1).all() and (x <= high[:, None]).all()
        return -bowls(x)

    result = minimize_many(f, np.zeros((6, 3)), 0.5, bounds=(-1, high), maximize=True, seed=0)
    assert_allclose(result.x, CENTRES.clip(-1, high), atol=1e-4)
    assert_allclose(result.f, f(result.x[:, None])[:, 0])


def test_budget_target_and_tensors():
    seen = []

    def f(x):
        seen.append(x.shape[1])
        return x.square().sum(2)

    starts = torch.tensor([[0.0, 0.0], [50.0, 50.0]])
    with devices_required():
        result = minimize_many(f, starts, 0.1, max_evals=40, target=1e-3, bounds=(0, 99), seed=0)
    assert result.stop_reason == ["target", "budget"] and result.evaluations.tolist() == [1, 40]
    assert sum(seen) == 40 and result.x.dtype == torch.float32


def test_tolerances_ctrl_c_and_an_exception():
    runs = [
        minimize_many(bowls, np.zeros((6, 3)), 1.0, seed=0, tolerances=tolerances)
        for tolerances in (Tolerances(x=1e-2), None)
    ]
    assert (runs[0].evaluations < runs[1].evaluations).all()

    def failing(error):
        def f(x):
            if x.shape[1] > 1:
                raise error
            return bowls(x)

        return minimize_many(f, np.zeros((6, 3)), 1.0)

    assert set(failing(KeyboardInterrupt).stop_reason) == {"interrupted"}
    with pytest.raises(ZeroDivisionError) as caught:
        failing(ZeroDivisionError)
    assert_allclose(caught.value.result.f, bowls(np.zeros((6, 1, 3)))[:, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [0.0, 1.0]}, "a row for each search"),
        ({"sigma": [1.0] * 6}, "give a column"),
        ({"sigma": 0}, "sigma"),
        ({"bounds": (1, 2)}, "bound"),
        ({"x0": np.ones((6, 2)), "bounds": [(0, 5), (1, 9)]}, "list of pairs"),
        ({"x0": [[0.0], [math.nan]]}, "row 1"),
        ({"f": lambda x: bowls(x) + 1j}, "real numbers"),
        ({"f": lambda x: x.sum((1, 2))}, r"shape \(6, 1\)"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        minimize_many(**{"f": bowls, "x0": np.zeros((6, 3)), "sigma": 1.0} | changes)


@pytest.mark.parametrize(
    ("f", "tolerances", "reason"),
    [
        (lambda x, noise: x.square().sum(-1), {}, "converged_f"),
        (lambda x, noise: x.abs().sum(-1).sqrt(), {"x": 1e-3}, "converged_x"),
        (lambda x, noise: x.sum(-1), {"growth": 1e3}, "diverged"),
        (lambda x, noise: 0 * x.sum(-1), {}, "flat"),
        (lambda x, noise: math.inf + 0 * x.sum(-1), {}, "no_finite_value"),
        (lambda x, noise: noise, {"stagnation": 20}, "stagnated"),
    ],
)
def test_each_row_stops_when_cmaes_does(monkeypatch, f, tolerances, reason):
    start, limits = torch.ones(1, 3, dtype=torch.float64), Tolerances(**tolerances)
    batch, noises = BatchedCMAES(start, 0.5, None, None, 0, limits), torch.Generator()
    single = CMAES(
        start[0], 0.5, step_size="tpa-robust", decomposition="cholesky", tolerances=limits
    )
    ends = {}
    while len(ends) < 2:
        state, points = batch.generator.get_state(), batch.ask()
        normals = torch.randn(points.shape, generator=torch.Generator().set_state(state))[0]
        monkeypatch.setattr(generation, "standard_normal", lambda *_, z=normals: z)
        noise = torch.rand(points.shape[:2], generator=noises, dtype=torch.float64)
        batch.tell(f(points, noise))
        single.tell(f(single.ask(), noise[0]))
        for name, found in (("batch", batch.stop_reasons()[0]), ("single", single.stop_reason)):
            if found:
                ends.setdefault(name, (found, batch.generation))
    assert ends["batch"][0] == ends["single"][0] == reason
    # The batch counts generations in a row where `CMAES` keeps a window of them.
    assert ends["batch"][1] == pytest.approx(ends["single"][1], abs=6 * (reason == "converged_f"))
