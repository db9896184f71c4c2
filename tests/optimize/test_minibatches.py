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
            return loss(model, torch.randint(64, (8,)))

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

        optimizer = Optimizer(model.parameters(), vectorized=vectorized, seed=0)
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
