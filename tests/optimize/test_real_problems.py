"""Injections, whole numbers, constraints, BIPOP, workers, checkpoints and SciPy."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import MODELS, devices_required, drive, in_pieces, ones, sphere
from torch import nn

from torchtpa import CMAES, InputError, minimize, optimize_module, scipy_method


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", ["tpa", "tpa-robust", "csa"])
def test_a_far_injection_is_evaluated_and_does_not_blow_the_search_up(rule, model):
    es, twin = (CMAES(ones(4), 0.1, step_size=rule, seed=0, **model) for _ in "ab")
    drive(es, sphere, 4)
    mean, sigma, guess = es.mean, es.sigma, 1e6 * ones(4)
    es.inject([guess])
    twin.load_state_dict(es.state_dict())
    assert torch.equal(es.ask()[0], guess) and torch.equal(twin.ask(), es.ask())
    drive(es, lambda x: sphere(x - 1e6), 2)
    assert es.best_f == 0 and es.sigma < 3 * sigma and (es.mean - mean).norm() < 20 * sigma


def test_more_injections_than_candidates_wait_their_turn():
    es, guesses = (
        CMAES(ones(2), 1, popsize=4, step_size="csa", seed=0),
        torch.arange(12.0).view(6, 2),
    )
    es.inject(guesses[:5].numpy())
    es.inject(guesses[5].tolist())
    assert torch.cat(drive(es, sphere, 2))[:6].tolist() == guesses.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_whole_numbers_do_not_freeze(seed):
    seen = []

    def f(x):  # the continuous part pulls σ down long before the whole numbers are right
        seen.append(x[:2].copy())
        return sphere(x[:2] - [4.2, -9]) + 1e4 * sphere(x[2:] - 0.5)

    result = minimize(f, [0, 0, 0, 0], 0.01, integers=[0, 1], bounds=(-5.5, 9), seed=seed)
    np.testing.assert_allclose(result.x, [4, -5, 0.5, 0.5], atol=1e-5)
    assert np.array_equal(seen, np.round(seen)) and np.min(seen) == -5
    assert result.stop_reason == "converged_f"


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("scale", [1, 1e-4])
def test_an_optimum_on_two_constraints(scale, vectorized):
    def g(x):
        return scale * np.stack([1 - x[..., 0], 2 - x[..., 1] - x[..., 2], x[..., 3] - 5], -1)

    result = minimize(
        sphere, [0.0] * 4, 1, constraints=g, vectorized=vectorized, seed=0, max_evals=6000
    )
    assert result.feasible and g(result.x).max() <= 0 and result.f == pytest.approx(3, abs=1e-6)


def test_no_feasible_point_is_said():
    with pytest.warns(UserWarning, match="No point met"):
        result = minimize(
            sphere,
            [1, 1],
            1,
            constraints=lambda x: 1 + (x[0] - 3) ** 2,
            max_evals=600,
            target=99,
            seed=0,
        )
    assert (result.feasible, result.stop_reason) == (False, "budget") and abs(result.x[0] - 3) < 0.1
    assert minimize(sphere, [1, 1], 1, max_evals=9).feasible is None


def test_bipop_puts_small_searches_between_the_large_ones():
    starts = []

    def note(es):
        if es.generation == 1:
            starts.append((es.popsize, es.sigma))

    minimize(
        sphere,
        [1, 1],
        1,
        restarts=3,
        restart_strategy="bipop",
        callback=note,
        vectorized=True,
        seed=0,
    )
    large = [size for size, sigma in starts if sigma == 1]
    small = [size for size, sigma in starts if sigma < 1]
    assert large == [6, 12, 24, 48] and len(small) >= 2 and max(small) <= 12


def test_workers_change_nothing_but_the_process():
    parent, options = os.getpid(), {"max_evals": 60, "seed": 0}
    alone = minimize(sphere, [1, 2], 0.5, **options)
    with ThreadPoolExecutor(3) as threads:
        assert minimize(sphere, [1, 2], 0.5, workers=threads, **options).f == alone.f
    apart = minimize(
        lambda x: (x * x).sum() if os.getpid() != parent else 0, [1, 2], 0.5, workers=2, **options
    )
    assert (apart.f, apart.mean.tolist()) == (alone.f, alone.mean.tolist())


@pytest.mark.parametrize(
    "options",
    [
        {"restarts": 2, "restart_strategy": "bipop", "max_evals": 1500},
        {"step_size": "tpa", "integers": [0], "constraints": lambda x: 1 - x[1], "max_evals": 300},
    ],
)
def test_a_killed_search_evaluates_nothing_twice_and_ends_the_same(tmp_path, options):
    def search(tick, **file):
        return minimize(lambda x: tick() or sphere(x), [3, 2], 0.5, seed=0, **options, **file)

    whole, file = search(lambda: None), tmp_path / "search.pt"
    result, evaluated = in_pieces(lambda tick: search(tick, checkpoint=file), 53)
    assert evaluated == result.evaluations == whole.evaluations
    assert (result.f, result.mean.tolist()) == (whole.f, whole.mean.tolist())
    assert search(lambda: None, checkpoint=file).f == whole.f
    with pytest.raises(InputError, match="another x0"):
        minimize(sphere, [2, 2], 0.5, checkpoint=file, **options)


@pytest.mark.parametrize("noisy", [False, True])
def test_so_does_that_of_a_module(tmp_path, noisy):
    def search(tick, **file):
        torch.manual_seed(0)
        net = nn.Linear(2, 1)

        def loss(net):
            tick()
            return (net.weight - noisy * torch.rand(2)).square().sum()

        optimize_module(net, loss, noisy=noisy, vectorized=False, max_evals=150, seed=0, **file)
        return net.weight.tolist()

    assert in_pieces(lambda tick: search(tick, checkpoint=tmp_path / "a"), 31)[0] == search(int)


def test_through_scipy():
    seen = []
    result = scipy.optimize.minimize(
        lambda x, shift: sphere(x - shift),
        [1, 50],
        args=(8,),
        method=scipy_method,
        bounds=[(0, 5), (10, 100)],
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
        options={"seed": 0},
    )
    np.testing.assert_allclose(result.x, [5, 10], atol=1e-5)
    assert result.success and len(seen) == result.nit and result.fun == pytest.approx(13)
    above = (
        scipy.optimize.LinearConstraint([[1, 1]], 2, np.inf),
        {"type": "ineq", "fun": lambda x: x[0] - 1.5},
    )
    result = scipy.optimize.minimize(
        sphere, [3, 3], method=scipy_method, constraints=above, options={"seed": 0}
    )
    np.testing.assert_allclose(result.x, [1.5, 0.5], atol=1e-4)
    brief = scipy.optimize.minimize(sphere, [3, 3], method=scipy_method, options={"maxiter": 3})
    assert (brief.nit, brief.success) == (3, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integers": [2]}, "indices below 2"),
        ({"integers": [True, False]}, "indices below 2"),
        ({"integers": [0], "bounds": (0.2, 0.8)}, "no whole number"),
        ({"constraints": lambda x: x[0] > 0}, "True and False"),
        ({"constraints": [sphere]}, "one function"),
        ({"workers": 2, "vectorized": True}, "workers and vectorized"),
        ({"restart_strategy": "bipo"}, "ipop, bipop"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        minimize(sphere, [0.5, 0.5], 0.1, **options)


def test_no_tensor_lacks_its_device(tmp_path):
    start = ones(3)
    with devices_required():
        options = {"integers": [0], "bounds": (-3, 3), "constraints": lambda x: 0.5 - x[1]}
        for _ in "ab":
            result = minimize(
                sphere,
                start,
                0.5,
                checkpoint=tmp_path / "a",
                max_evals=90,
                callback=lambda es: es.inject(es.mean),
                **options,
            )
    assert result.feasible
