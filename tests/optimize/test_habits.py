"""Input as other tools take it, torch as people use it, and losing nothing that was found."""

import io
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import drive, ones, sphere
from torch import nn
from torch.nn.utils import parametrizations, prune

from torchtpa import CMAES, InputError, Optimizer, minimize, optimize_module
from torchtpa.cmaes import setup, state
from torchtpa.cmaes.covariances import base, full

X = torch.randn(32, 3, generator=torch.Generator().manual_seed(0))


def loss(net):
    return (net(X).float() - X[:, :1]).square().mean()


def test_the_start_competes_unless_it_is_singular():
    result = minimize(lambda x: 0 if x.tolist() == [1, 2] else 1, [1, 2], 0.5, seed=0)
    assert (result.x.tolist(), result.f) == ([1, 2], 0)
    assert minimize(lambda x: 1 / abs(float(x[0])) + x[0] ** 2, [0], 0.5, seed=0).f < 1.9


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError, StopIteration])
def test_an_interruption_keeps_even_the_batch_under_way(error):
    seen = []

    def f(x):
        if len(seen) == 30:
            raise error
        seen.append((sphere(x), x.tolist()))
        return seen[-1][0]

    try:
        result = minimize(f, [1.0] * 4, 1, popsize=50, seed=0)
    except error as caught:
        result = caught.result
    assert (result.f, result.x.tolist()) == min(seen) and result.evaluations == 30


@pytest.mark.parametrize("noisy", [False, True])
def test_a_fresh_restart_does_not_replace_the_mean(noisy):
    sizes = []

    def just_restarted(es):
        sizes.append(es.popsize)
        return es.popsize > sizes[0]

    result = minimize(
        sphere, [3.0, 3], 0.5, restarts=1, callback=just_restarted, noisy=noisy, seed=0
    )
    assert result.stop_reason == "callback" and sphere(result.mean) < 1e-8


@pytest.mark.parametrize(
    ("start", "bounds", "best"),
    [
        ([1, 2, 1], [(0, None), (2, 2), (None, None)], [0, 2, -1]),
        ([1, 2], [(0, 5), (0, 5)], [0, 0]),
        ([1, 2], ((0.5, None), (1, None)), [0.5, 1]),
        ([1], [(0.5, 3)], [0.5]),
        ([1, 2], SimpleNamespace(lb=np.array([0, 1]), ub=np.array([9])), [0, 1]),
        ([1, 50], (np.array([0, 5]), np.array([10, 100])), [0, 5]),
    ],
)
def test_scipys_bounds(start, bounds, best):
    with warnings.catch_warnings(action="error"):
        result = minimize(lambda x: sphere(x + 1), start, 1, bounds=bounds, seed=0)
    np.testing.assert_allclose(result.x, best, atol=1e-3)


def test_bounds_that_read_both_ways_go_by_their_spelling_or_are_refused():
    def best(bounds):
        return minimize(sphere, [1, 50], 1, bounds=bounds, seed=0).x

    np.testing.assert_allclose(best([(0, 5), (10, 100)]), [0, 10], atol=1e-3)
    np.testing.assert_allclose(best(([0, 5], [10, 100])), [0, 5], atol=1e-3)
    for unclear in ([[0, 5], [10, 100]], ((0, 5), (10, 100)), np.array([[0, 5], [10, 100]])):
        with pytest.raises(InputError, match="may mean"):
            best(unclear)


def test_values_by_row_or_with_their_points():
    plain, keyed, paired = (CMAES(ones(3), 0.5, seed=0) for _ in range(3))
    points = drive(plain, sphere, 1)[0]
    keyed.ask(), paired.ask()
    for wrong in ({"a": 1.0}, set(range(len(points)))):
        with pytest.raises(InputError, match="Pass a list"):
            keyed.tell(wrong)
    with pytest.raises(InputError, match="unchanged"):
        paired.tell(points + 1, sphere(points))
    keyed.tell(dict(reversed(list(enumerate(sphere(points))))))
    paired.tell(list(points.numpy()[::-1]), sphere(points).flip(0))
    assert torch.equal(plain.mean, keyed.mean) and torch.equal(plain.mean, paired.mean)


def test_options_that_would_be_ignored():
    with pytest.raises(InputError, match="no option 'max_eval'. Did you mean max_evals"):
        minimize(sphere, [1], 1, max_eval=9)
    weights = [nn.Parameter(torch.ones(2))]
    with pytest.raises(InputError, match="bounds is for the whole search"):
        Optimizer([{"params": weights, "bounds": (0, 2)}])
    with pytest.warns(UserWarning, match="'weight_decay' has no effect"):
        Optimizer([{"params": weights, "weight_decay": 0.1}])
    with pytest.raises(InputError, match="no learning rate.*sigma"):
        torch.optim.lr_scheduler.StepLR(Optimizer(weights), 3)


def test_a_variable_that_cannot_move_is_named():
    with pytest.warns(UserWarning, match="below the spacing of torch.bfloat16"):
        CMAES(ones(3, torch.bfloat16), 0.002)


@pytest.mark.parametrize("scale", [1e-6, 1e11, 1e14])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_search_that_has_converged_is_at_the_bottom_whatever_the_scales(scale, start):
    for seed in range(1 if scale > 1 else 3):  # The large scales take far longer.
        result = minimize(lambda x: sphere(x / [1, scale] - 2), [0, start * scale], 0.1, seed=seed)
        assert result.f < 1e-6


@torch.no_grad()
def test_autocast_and_lazy_layers():
    net = nn.LazyLinear(1)
    optimizer = Optimizer(net.parameters(), 0.3, seed=0)
    with torch.autocast("cpu", torch.bfloat16):
        for _ in range(60):
            optimizer.step(lambda: loss(net))
    assert loss(net) < 0.01


def with_sparse_buffer(net):
    net.register_buffer("graph", torch.eye(3).to_sparse())
    return net


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda net: prune.custom_from_mask(net, "weight", torch.tensor([[1, 0, 1]])),
        nn.utils.weight_norm,
        parametrizations.weight_norm,
        with_sparse_buffer,
        lambda net: nn.LazyLinear(1),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_modules_with_more_than_plain_weights(change, vectorized):
    torch.manual_seed(0)
    net = change(nn.Linear(3, 1))
    result = optimize_module(net, loss, 0.3, vectorized=vectorized, max_evals=700, seed=0)
    weights = net.weight.tolist()  # before any call could refresh it
    assert loss(net).item() == pytest.approx(result.f, abs=1e-7) and result.f < 0.01
    assert weights == net.weight.tolist()


def test_two_dtypes_do_not_reset_the_search():
    a, b = nn.Parameter(torch.ones(4)), nn.Parameter(torch.ones(4, dtype=torch.bfloat16))
    optimizer = Optimizer([a, b], np.float64(0.01), seed=0)
    for _ in range(15):
        optimizer.step(lambda: sphere(a) + sphere(b.float()))
    assert optimizer.es.sigma > 0.03
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    assert (
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)["param_groups"][0]["sigma"]
        == 0.01
    )


def test_a_bounded_search_from_a_device_without_float64_resumes_here(monkeypatch):
    def new():
        return CMAES(ones(3, torch.float32), 0.5, bounds=(-0.1, 1.7), seed=0)

    with monkeypatch.context() as patch:
        for module in (base, full, setup, state):
            patch.setattr(module, "precise_dtype", lambda device: torch.float32)
        there = new()
        drive(there, sphere, 5)
        saved = there.state_dict()
    here = new()
    here.load_state_dict(saved)
    drive(here, sphere)
    assert here.best_f < 1e-9 and here.covariance_matrix.dtype == torch.float64


def test_autocast_does_not_reach_the_optimizers_own_sums():
    plain, cast = (CMAES(ones(5, torch.float32), 0.5, covariance="diagonal", seed=0) for _ in "ab")
    drive(plain, sphere, 6)
    with torch.autocast("cpu", torch.bfloat16):
        drive(cast, sphere, 6)
    assert torch.equal(plain.mean, cast.mean)
