import copy
import io

import numpy as np
import pytest
import torch
from helpers import devices_required
from torch import nn
from torch.nn.functional import mse_loss
from torch.nn.utils import parameters_to_vector

from torchtpa import InputError, Optimizer, optimize_module
from torchtpa.optimize.evaluation import candidates

X = torch.linspace(-1, 1, 24, dtype=torch.float64).reshape(12, 2).sin()
Y = X @ torch.tensor([[2.0], [-1.0]], dtype=torch.float64)


@pytest.fixture
def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).double()


def loss(model):
    return mse_loss(model(X), Y)


def weights(model):
    return parameters_to_vector(model.parameters()).detach()


def test_the_best_weights_are_left_and_a_population_is_one_call(model):
    calls = []
    result = optimize_module(model, lambda m: calls.append(1) or loss(m), max_evals=1500, seed=0)
    assert result.f == pytest.approx(loss(model).item()) and result.f < 1e-3
    assert torch.equal(weights(model), result.x)
    assert len(calls) <= 2 * result.generations + 4


@pytest.mark.parametrize(
    ("other", "options"),
    [
        (lambda m: loss(m).item(), {}),
        (lambda m: np.mean((m(X).numpy() - Y.numpy()) ** 2), {}),
        (loss, {"vectorized": False}),
        (loss, {"chunk_size": 5}),
    ],
)
def test_loops_and_chunks_give_the_same_result(model, other, options):
    twin, calls = copy.deepcopy(model), []
    optimize_module(model, loss, max_evals=200, seed=0)
    optimize_module(twin, lambda m: calls.append(1) or other(m), max_evals=200, seed=0, **options)
    torch.testing.assert_close(weights(twin), weights(model))
    assert len(calls) <= 200


def test_little_memory_means_chunks(model, monkeypatch):
    monkeypatch.setattr(candidates, "total_memory", lambda device: 32 * 3000)
    calls = []
    result = optimize_module(model, lambda m: calls.append(1) or loss(m), max_evals=200, seed=0)
    assert 3 * result.generations < len(calls) < result.evaluations / 1.5


def test_a_loss_that_holds_its_own_references_to_the_parameters(model):
    held = list(model.parameters())
    result = optimize_module(
        model, lambda m: sum(p.square().sum() for p in held), target=1e-6, seed=0
    )
    assert result.stop_reason == "target" and weights(model).abs().max() < 1e-3


def test_an_lstm():
    torch.manual_seed(0)
    lstm = nn.LSTM(2, 1).double()
    before = mse_loss(lstm(X)[0], Y / 3).item()
    result = optimize_module(lstm, lambda m: mse_loss(m(X)[0], Y / 3), max_evals=400, seed=0)
    assert result.f == mse_loss(lstm(X)[0], Y / 3).item() < before / 3


@pytest.mark.parametrize("training", [False, True])
def test_frozen_parts_ties_and_mode_are_kept(training):
    layers = nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Linear(2, 2), nn.Linear(2, 1)
    layers[2].weight = layers[0].weight
    layers[3].requires_grad_(False)
    model = nn.Sequential(*layers).double().train(training)
    before = copy.deepcopy(model.state_dict())
    result = optimize_module(model, loss, max_evals=100, seed=0)
    changed = {
        name for name, value in model.state_dict().items() if not torch.equal(value, before[name])
    }
    statistics = {f"1.{name}" for name, _ in layers[1].named_buffers()} if training else set()
    assert changed == {f"{at}.{part}" for at in "012" for part in ("weight", "bias")} | statistics
    assert (
        len(result.x) == 12 and layers[2].weight is layers[0].weight and model.training == training
    )
    assert loss(model).item() == pytest.approx(result.f)


def test_a_start_that_is_already_best_is_kept(model):
    start, outputs = weights(model), model(X).detach()
    assert optimize_module(model, lambda m: mse_loss(m(X), outputs), max_evals=50).f == 0
    assert torch.equal(weights(model), start)


def test_a_noisy_loss_leaves_the_mean(model):
    result = optimize_module(
        model, lambda m: loss(m) + 0.1 * torch.randn(()), noisy=True, max_evals=300, seed=0
    )
    assert torch.equal(weights(model), result.mean) and result.evaluations <= 300


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_loss_that_raises_gives_the_first_weights_back(model, vectorized):
    start, calls = weights(model), iter(range(9))
    with pytest.raises(StopIteration):
        optimize_module(model, lambda m: loss(m) + 0 * next(calls), vectorized=vectorized)
    assert torch.equal(weights(model), start)


def test_nothing_to_train(model):
    for call in (
        lambda: optimize_module(model.requires_grad_(False), loss),
        lambda: Optimizer(model.parameters()),
    ):
        with pytest.raises(InputError, match="nothing to train"):
            call()


def test_no_tensor_lacks_its_device(model):
    before = loss(model).item()
    with devices_required():
        optimize_module(model, loss, max_evals=100, seed=0)
        Optimizer(model.parameters(), seed=0).step(lambda: loss(model))
    assert loss(model).item() < before


def test_step_leaves_the_mean_and_returns_the_best_loss(model):
    optimizer, seen = Optimizer(model.parameters(), seed=0), []

    def closure():  # as written for LBFGS
        optimizer.zero_grad()
        value = loss(model)
        value.backward()
        seen.append(value.item())
        return value

    optimizer.step(closure)  # The first step also examines the closure.
    seen.clear()
    assert optimizer.step(closure) == min(seen) and len(seen) == optimizer.es.popsize
    assert torch.equal(weights(model), optimizer.es.mean)
    assert [optimizer.step(closure) for _ in range(80)][-1] < 1e-2
    with pytest.raises(InputError, match="closure"):
        optimizer.step()


def test_groups_have_their_own_sigma_and_can_be_added(model):
    optimizer = Optimizer([{"params": model[0].parameters(), "sigma": 1e-6}], sigma=0.5, seed=0)
    optimizer.add_param_group({"params": model[2].parameters()})
    start = weights(model)
    optimizer.step(lambda: loss(model))
    moved = (weights(model) - start).abs()
    assert 0 < moved[:9].max() < 1e-5 and moved[9:].max() > 1e-2


def test_step_starts_from_weights_that_the_caller_changed(model):
    optimizer = Optimizer(model.parameters(), sigma=1e-3, seed=0)
    optimizer.step(lambda: loss(model))
    nn.init.constant_(model[2].bias, 7)
    optimizer.step(lambda: loss(model))
    assert model[2].bias.item() == pytest.approx(7, abs=0.01)


def test_the_optimizers_state_continues_bit_for_bit(model):
    model, file = model.float(), io.BytesIO()

    def steps(model, optimizer):
        return [optimizer.step(lambda: model(X.float()).square().sum()) for _ in range(5)]

    optimizer = Optimizer(model.parameters(), sigma=0.3, seed=0)
    steps(model, optimizer)
    torch.save(optimizer.state_dict(), file)
    twin, copied = copy.deepcopy(model), copy.deepcopy((model, optimizer))
    loaded = Optimizer(twin.parameters(), seed=1)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert steps(twin, loaded) == steps(model, optimizer) == steps(*copied)
