"""What `optimize_module` and `Optimizer` report and leave behind is true, with either search."""

import copy
import itertools
import math
import pickle
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from torchtpa import InputError, Optimizer, optimize_module
from torchtpa.layerwise import strategy
from torchtpa.layerwise.noise import add_step
from torchtpa.modules import batches

X = torch.randn(300, 6, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
both = pytest.mark.parametrize("method", ["cma", "layerwise"])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def mlp(*middle):
    return nn.Sequential(nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 3))


def losses(model, batch=(X, Y)):
    return functional.cross_entropy(model(batch[0]).float(), batch[1], reduction="none")


def drawn(model):
    rows = torch.randint(300, (64,))
    return losses(model, (X[rows], Y[rows]))


@torch.no_grad()
def true_loss(model):
    return float(losses(model).mean())


def search(model, loss, method="layerwise", **options):
    return optimize_module(model, loss, method=method, **{"max_evals": 400, "seed": 0} | options)


def loader():
    """Its last batch is smaller, and it has a generator of its own."""
    generator = torch.Generator().manual_seed(0)
    return DataLoader(TensorDataset(X, Y), 64, shuffle=True, generator=generator)


@both
@pytest.mark.parametrize(
    "data",
    [loader, lambda: list(loader()), lambda: zip(X.split(64), Y.split(64), strict=True)],
    ids=["loader", "list", "iterator"],
)
def test_any_iterable_is_data_and_the_reported_loss_is_the_modules(method, data):
    model, calls = mlp(), []
    before = true_loss(model)
    result = search(model, lambda m, b: calls.append(b) or losses(m, b), method, data=data())
    assert true_loss(model) < 0.7 * before and result.f == pytest.approx(true_loss(model), abs=0.08)
    assert len(calls) <= result.evaluations <= 400


def test_data_that_cannot_go_on_is_refused(monkeypatch):
    monkeypatch.setattr(batches, "KEPT_BYTES", 100)
    for data, words in ([], "no batches"), (iter(loader()), "started again"), (3, "an iterable"):
        with pytest.raises(InputError, match=words):
            search(mlp(), losses, data=data)
    with pytest.raises(InputError, match="The loss.*cannot be called"):
        search(mlp(), drawn, data=loader())


@both
@pytest.mark.parametrize("source", ["torch", "iterator"])
def test_a_trained_module_comes_back_no_worse(method, source):
    trained, stream = nn.Linear(6, 3), itertools.cycle(loader())
    trained.weight.data, trained.bias.data = 8 * torch.eye(3, 6), torch.zeros(3)
    loss = drawn if source == "torch" else lambda m: losses(m, next(stream))
    for seed in range(3):
        search(model := copy.deepcopy(trained), loss, method, sigma=2.0, max_evals=200, seed=seed)
        assert true_loss(model) < 1.1 * true_loss(trained)


@both
def test_batch_norm_learns_its_statistics(method):
    model, x = nn.Sequential(nn.BatchNorm1d(6), nn.Linear(6, 3)), 5 + 3 * X
    result = search(model, lambda m: losses(m, (x, Y)), method, max_evals=1000)
    assert float(losses(model.eval(), (x, Y)).mean().detach()) == pytest.approx(result.f, abs=0.02)
    assert result.f < 0.5


@both
def test_what_torch_leaves_alone_stays(method):
    parts = nn.ModuleList([nn.Embedding(5, 2, 0), nn.EmbeddingBag(5, 2, padding_idx=0), mlp()])
    tokens, before = torch.randint(5, (40, 3)), copy.deepcopy(parts)

    def loss(m=parts):
        return (m[0](tokens).sum(1) + m[1](tokens) - 1).square().sum(1)

    search(parts, loss, method)
    optimizer = Optimizer(parts.parameters(), method=method, seed=0)
    for _ in range(12):
        optimizer.step(loss)
    for part in parts[:2]:
        assert not part.weight[0].any()
    assert not torch.equal(parts[1].weight, before[1].weight)
    torch.testing.assert_close(parts[2].state_dict(), before[2].state_dict(), rtol=0, atol=0)


@both
def test_a_head_that_the_closure_drops_stays_until_it_is_called_again(method):
    heads = nn.ModuleList([nn.Linear(6, 3), nn.Linear(6, 3)])
    optimizer = Optimizer(heads.parameters(), method=method, seed=0)
    for _ in range(30):
        optimizer.step(lambda: losses(heads[0]) + losses(heads[1]))
    trained = true_loss(heads[0])
    for _ in range(30):
        optimizer.step(lambda: losses(heads[1]))
    assert true_loss(heads[0]) == trained
    for _ in range(5):
        optimizer.step(lambda: losses(heads[0]))
    assert true_loss(heads[0]) < 1.1 * trained


class Overwriting(nn.Linear):
    def forward(self, x):
        self.real = getattr(self, "real", self.weight.detach().clone())
        self.weight.data = self.real.sign()
        return super().forward(x)


@both
def test_parameters_that_cannot_matter_are_named(method):
    with pytest.raises(InputError, match="writes over 1.weight,"):
        search(mlp(Overwriting(8, 8)), losses, method)
    model, frozen = nn.Linear(6, 3), mlp()
    with pytest.raises(InputError, match="weight, bias have no effect") as raised:
        search(model, lambda m: losses(frozen), method, max_evals=5000)
    assert raised.value.result.evaluations < 1000


def with_backward(model):
    (loss := losses(model)).mean().backward()
    return loss


def in_autocast(model):
    with torch.autocast("cpu"):
        return losses(model)


def with_slopes(model):
    with torch.enable_grad():
        x = X.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(model(x)[:, 0].sum(), x)
    return (slopes - 0.3).square().sum(1)


@both
@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("change", "loss"),
    [
        (copy.copy, with_backward),
        (copy.copy, in_autocast),
        (copy.copy, torch.inference_mode()(losses)),
        (copy.copy, with_slopes),
        (torch.jit.script, losses),
        (lambda model: torch.compile(model, backend="eager"), losses),
    ],
    ids=["backward", "autocast", "inference", "slopes", "script", "compile"],
)
def test_torchs_features_work(method, change, loss):
    model = change(mlp())
    before = float(loss(model).mean().detach())
    result = search(model, loss, method)
    assert result.f == pytest.approx(float(loss(model).mean().detach())) and result.f < 0.8 * before


@both
def test_a_penalty_over_a_kept_list_counts(method):
    model = nn.Linear(6, 3)
    kept = [p.detach() for p in model.parameters()]

    def loss(m):
        return losses(m).mean() + 3 * sum(p.square().sum() for p in kept)

    result = search(model, loss, method, max_evals=1500)
    assert result.f == pytest.approx(float(loss(model).detach())) and result.f < 1.15


def dirty(model):
    rows, x = torch.randint(300, (128,)), X.clone()
    x[5, 0], x[6, 1] = -9999, math.nan
    return losses(model, (x[rows], Y[rows]))


@pytest.mark.parametrize(
    "loss",
    [dirty, lambda m: 1e-30 * drawn(m), lambda m: 1e25 * drawn(m)],
    ids=["dirty", "tiny", "huge"],
)
def test_dirty_data_and_any_scale_train_as_clean_data_does(loss):
    clean = mlp(nn.ReLU())
    model = copy.deepcopy(clean)
    search(clean, drawn)
    assert math.isfinite(search(model, loss).f) and true_loss(model) < 1.3 * true_loss(clean)


def test_cma_es_leaves_out_an_example_that_is_always_nan():
    model = nn.Linear(6, 3)
    result = search(model, lambda m: losses(m).index_fill(0, torch.tensor(0), math.nan), "cma")
    assert result.f == pytest.approx(float(losses(model)[1:].mean().detach())) and result.f < 0.5


DRAWS = {
    "torch": lambda: torch.randint(300, (32,)),
    "numpy": lambda: np.random.randint(300, size=32),
    "random": lambda: random.sample(range(300), 32),
}


@both
@pytest.mark.parametrize("draw", [*DRAWS, "data"])
def test_after_ctrl_c_a_search_ends_where_an_unbroken_one_does(tmp_path, method, draw):
    def run(interrupt_at=None, **options):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        model, calls = mlp(nn.BatchNorm1d(8)), itertools.count()

        def loss(m, batch=None):
            if next(calls) == interrupt_at:
                raise KeyboardInterrupt
            rows = None if batch else DRAWS[draw]()
            return losses(m, batch or (X[rows], Y[rows]))

        data = loader() if draw == "data" else None
        return search(model, loss, method, data=data, max_evals=200, **options), model.state_dict()

    stopped, _ = run(90, checkpoint=tmp_path / "s.pt")
    assert stopped.stop_reason == "interrupted" and stopped.generations
    (resumed, state), (unbroken, expected) = run(checkpoint=tmp_path / "s.pt"), run()
    assert (resumed.evaluations, resumed.f) == (unbroken.evaluations, unbroken.f)
    torch.testing.assert_close(state, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "change", [{"sigma": 0.5}, {"seed": 5}, {"popsize": 4}, {"maximize": True}]
)
def test_a_changed_setting_is_refused_by_name(tmp_path, change):
    search(mlp(), losses, max_evals=60, checkpoint=tmp_path / "s.pt")
    with pytest.raises(InputError, match=f"differs in {next(iter(change))}"):
        search(mlp(), losses, checkpoint=tmp_path / "s.pt", **change)


def test_an_error_in_the_first_call_has_a_result():
    with pytest.raises(ZeroDivisionError) as raised:
        optimize_module(model := mlp(), lambda m: 1 / 0)
    assert torch.equal(raised.value.result.x, nn.utils.parameters_to_vector(model.parameters()))


@pytest.mark.parametrize("option", [{"popsize": 10**9}, {"sigma": 1e30}])
def test_an_absurd_setting_is_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        search(mlp(), losses, **option)


def test_samples_of_a_loss_in_chunks_stay_small(monkeypatch):
    add, sizes = strategy.Samples.add, []

    def measured(samples, layer, call):
        add(samples, layer, call)
        sizes.append(sum(map(len, samples.parts[layer])))

    monkeypatch.setattr(strategy.Samples, "add", measured)
    search(mlp(), lambda m: sum(losses(m).mean() for _ in range(12)), max_evals=30)
    assert 300 < max(sizes) <= 2 * strategy.OBSERVED_ROWS


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_large_module_learns_without_a_copy_of_its_weights(monkeypatch, tmp_path, dtype):
    monkeypatch.setattr(strategy, "LARGE", 10)
    model = nn.Sequential(nn.Embedding(5, 16), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 5))
    model, tokens, seen = model.to(dtype), torch.randint(5, (32, 2)), []

    def loss(m):
        return losses(lambda x: m(x).mean(1), (tokens, tokens.amax(1)))

    result = search(model, loss, max_evals=1600, callback=seen.append, checkpoint=tmp_path / "s.pt")
    assert result.f < 0.6 and all(block.left is not None for block in seen[0].blocks)
    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    nn.init.zeros_(model[1].weight)
    assert torch.equal(pickle.loads(pickle.dumps(result)).x, weights)
    assert search(model, loss, max_evals=1700, checkpoint=tmp_path / "s.pt").f < 0.6


def test_steps_below_the_rounding_of_bfloat16_add_up():
    weights, generator = torch.ones(10_000, dtype=torch.bfloat16), torch.Generator().manual_seed(0)
    for _ in range(100):
        add_step(
            weights,
            torch.ones(10_000),
            1e-3,
            lambda shape, _: torch.randn(shape, generator=generator),
        )
    assert float(weights.float().mean()) == pytest.approx(1.1, abs=2e-3)
