"""What the default restarts add to doubling the population."""

import numpy as np
import pytest
import torch
from helpers import devices_required, in_pieces, ones

from torchtpa import InputError, minimize

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def rastrigin(x):
    return (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(-1)


def test_a_sweep_crosses_ridges_between_independent_variables():
    def reached(strategy):
        options = {"restarts": 9, "max_evals": 12_000, "target": 1e-8, "vectorized": True}
        return minimize(rastrigin, [3] * 10, 2, restart_strategy=strategy, seed=0, **options).f

    assert reached("auto") <= 1e-8 and reached("ipop") > 0.9


def test_a_search_that_settles_in_a_worse_valley_is_given_up():
    def endings(strategy):
        searches, scored = {}, iter(range(10**6))

        def f(x):  # the first point is far better than any other
            return (x @ x + 1) * bool(next(scored))

        def note(es):
            searches[es.popsize] = es.stop_reason

        options = {"restarts": 3, "restart_strategy": strategy, "callback": note, "seed": 0}
        return minimize(f, [1, 1], 1, **options).evaluations, list(searches.values())

    (thrifty, reasons), (plain, plain_reasons) = endings("auto"), endings("ipop")
    assert reasons == ["converged_f", None, None, "converged_f"] and None not in plain_reasons
    assert thrifty < plain


@pytest.mark.parametrize("most", [500, 640, 777])
def test_a_sweep_keeps_to_the_budget_the_bounds_and_whole_numbers(most):
    seen = []

    def f(x):
        seen.append(x.copy())
        return rastrigin(x - 0.1)

    options = {"bounds": (-2, 4), "integers": [0], "sigma_limits": (1e-9, 2), "seed": 0}
    result = minimize(f, [3, 3], 1, restarts=9, max_evals=most, **options)
    points = np.array(seen)
    assert len(points) == result.evaluations == most and result.f == rastrigin(points - 0.1).min()
    assert points.min() == -2 and points.max() == 4 and (points[:, 0] % 1 == 0).all()


@pytest.mark.parametrize("turn", [np.eye(4), TURN])
def test_all_of_that_survives_any_kill(tmp_path, turn):
    options = {"restarts": 4, "max_evals": 4000, "seed": 1}

    def search(tick, **file):
        return minimize(lambda x: tick() or rastrigin(turn @ x), [3] * 4, 1, **options, **file)

    whole, file = search(lambda: None), tmp_path / "search.pt"
    result, evaluated = in_pieces(lambda tick: search(tick, checkpoint=file), 97)
    assert (evaluated, result.f, result.mean.tolist()) == (4000, whole.f, whole.mean.tolist())
    with pytest.raises(InputError, match="restart_strategy"):
        search(lambda: None, checkpoint=file, restart_strategy="ipop")


def test_a_sweep_stays_on_the_means_device():
    def f(x):
        return (x**2 + 10 - 10 * torch.cos(2 * np.pi * x)).sum(-1)

    start, options = 3 * ones(2), {"restarts": 1, "vectorized": True, "bounds": (-5, 5), "seed": 0}
    with devices_required():
        assert minimize(f, start, 1, target=1e-6, **options).stop_reason == "target"
