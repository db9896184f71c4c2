"""Networks under noise: mirrored sampling, the mean's rate, and the optimizer under vmap."""

import copy

import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from torchtpa import CMAES, InputError, Optimizer, optimize_module
from torchtpa.cmaes.mean_rate import MeanRate

X = torch.randn(64, 20, generator=torch.Generator().manual_seed(0))


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(20, 40), nn.Tanh(), nn.Linear(40, 1))


def loss(model, rows=slice(None)):
    return (model(X[rows]) - X[rows, :1]).square().mean()


@pytest.mark.parametrize("popsize", [6, 7])
def test_mirrored_candidates_come_in_pairs(popsize):
    points = CMAES(torch.ones(5), 0.5, popsize=popsize, mirrored=True).ask()[-6:]
    assert_allclose(points[::2] + points[1::2], 2, atol=1e-6)


def test_the_mean_takes_its_share_of_the_step():
    steps = []
    for rate in (1.0, 0.3):
        es = CMAES(torch.zeros(5), 0.5, mean_rate=rate, step_size="tpa-rank", seed=0)
        es.tell(es.ask().sum(1))
        steps.append(es.mean)
    assert_allclose(steps[1], 0.3 * steps[0], rtol=1e-5)
    with pytest.raises(InputError, match="mean_rate"):
        CMAES(torch.zeros(5), 0.5, mean_rate=0)


def test_the_rate_shrinks_unless_the_longer_probe_wins():
    rate = MeanRate(1.0, 0.0)
    for _ in range(150):
        rate.adapt((1.0, 1.0), n=10_000)
    assert rate.value == pytest.approx(0.5)
    for _ in range(75):
        rate.adapt((0.0, 1.0), n=10_000)
    assert rate.value == 1


@pytest.mark.parametrize(
    ("options", "popsize", "adapts"),
    [
        ({}, 24, False),
        ({"noisy": True}, 38, True),
        ({"noisy": True, "popsize": 10}, 10, True),
        ({"noisy": True, "mirrored": False}, 24, False),
    ],
)
def test_what_noise_chooses(options, popsize, adapts):
    seen = []
    optimize_module(network(), loss, max_evals=100, callback=seen.append, **options)
    assert seen[0].popsize == popsize and ("mean_rate" in seen[0].metrics()) == adapts


def test_a_noisy_search_resumes_exactly(tmp_path):
    def run(**options):
        def minibatch_loss(model):
            return loss(model, torch.randint(64, (40,)))

        return optimize_module(
            network(), minibatch_loss, noisy=True, max_evals=400, seed=0, **options
        ).x

    run(checkpoint=tmp_path / "a.pt", callback=lambda es: es.generation == 4)
    assert torch.equal(run(checkpoint=tmp_path / "a.pt"), run())


@pytest.mark.parametrize("minibatches", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_optimizer_notices_minibatches_and_resumes(minibatches, vectorized):
    def steps(model, optimizer, numbers):
        for step in numbers:
            rows = slice(8 * step, 8 * step + 8) if minibatches else slice(None)
            optimizer.step(lambda rows=rows: loss(model, rows))

    model = network()
    optimizer = Optimizer(model.parameters(), vectorized=vectorized, seed=0)
    steps(model, optimizer, range(2))
    twin = copy.deepcopy(model)
    resumed = Optimizer(twin.parameters(), vectorized=vectorized, seed=0)
    resumed.load_state_dict(optimizer.state_dict())
    steps(model, optimizer, range(2, 5))
    steps(twin, resumed, range(2, 5))
    assert ("mean_rate" in optimizer.es.metrics()) == minibatches
    assert torch.equal(model[0].weight, twin[0].weight)


def test_vmap_scores_a_generation_in_one_call_and_as_the_loop_does():
    def run(vectorized):
        model, calls = network(), []

        def closure():
            calls.append(1)
            return loss(model) + torch.cat([p.flatten() for p in model.parameters()]).abs().mean()

        optimizer = Optimizer(model.parameters(), vectorized=vectorized, seed=0, mirrored=False)
        optimizer.step(closure)  # The first step also tests the closure.
        calls.clear()
        return optimizer.step(closure), model[0].weight.detach(), len(calls)

    looped, vmapped = run(False), run(True)
    assert vmapped[0] == pytest.approx(looped[0]) and vmapped[2] == 1
    assert_allclose(vmapped[1], looped[1], atol=1e-6)


def test_a_closure_that_vmap_cannot_follow_is_refused_and_changes_nothing():
    model = network()
    before, alias = model[0].weight.clone(), model[0].weight.detach()
    for closure in (
        lambda: loss(model).item(),
        lambda: loss(model) + alias.sum(),
        lambda: (alias > 0).float().mean(),
        lambda: 1.0,
    ):
        with pytest.raises(InputError, match="Leave out vectorized"):
            Optimizer(model.parameters(), vectorized=True).step(closure)
        assert torch.equal(model[0].weight, before)


def whitened_search(model, x, **options):
    seen = []
    optimize_module(
        model,
        lambda m: m(x).square().mean(),
        noisy=True,
        seed=0,
        max_evals=100,
        callback=lambda es: seen.append(es) or True,
        **options,
    )
    return seen[0]


def test_steps_are_short_along_what_dominates_a_layers_inputs():
    es = whitened_search(network(), X + 3)
    steps = (es.ask() - es.mean)[:-2, :800].reshape(-1, 20)
    along, across = steps.sum(1).std(), (steps[:, ::2] - steps[:, 1::2]).sum(1).std()
    assert 0.3 < along / across < 0.5
    variances = es.covariance_matrix.diagonal() * es.sigma**2
    assert_allclose(es.deviations, variances.sqrt(), rtol=0.01)
    model, z = es._d.model, torch.randn(881, dtype=torch.float64)
    assert_allclose(model.whiten(model.color(z)), z, atol=1e-5)


@pytest.mark.parametrize(
    ("x", "options", "kind"),
    [
        (X, {}, "whitened"),
        (X[:8], {}, "low-rank"),
        (X, {"covariance": "diagonal"}, "diagonal"),
        (X, {"subspace": 600}, "low-rank"),
    ],
)
def test_when_inputs_are_whitened(x, options, kind):
    assert whitened_search(network(), x, **options).state_dict()["settings"]["covariance"] == kind


def test_convolutions_are_whitened_but_for_grouped_ones():
    model = nn.Sequential(nn.Conv2d(4, 16, 3), nn.Conv2d(16, 4, 3, groups=2))
    blocks = whitened_search(model, torch.rand(2, 4, 7, 7))._d.model.blocks
    assert [(start, rows, axes.shape[1]) for start, rows, axes, _ in blocks] == [(0, 16, 36)]


def test_a_noisy_optimizer_whitens_and_resumes():
    model, twin = network(), network()
    optimizer, resumed = (Optimizer(m.parameters(), noisy=True, seed=0) for m in (model, twin))
    optimizer.step(lambda: loss(model))
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.step(lambda: loss(twin)) == optimizer.step(lambda: loss(model))
    assert len(resumed.es._d.model.blocks) == 2
