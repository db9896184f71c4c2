"""The layerwise search as users meet it, through `optimize_module` and `Optimizer`."""

import copy
import io
import itertools
import math
import random

import numpy as np
import pytest
import torch
from helpers import Killed, devices_required, read_curves
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, prune

from torchtpa import InputError, Optimizer, optimize_module

X = torch.randn(600, 20, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)


class Sign(nn.Module):
    def forward(self, x):
        return x.sign()


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(20, 32), *(middle or [nn.ReLU()]), nn.Linear(32, 3))


def entropies(model, rows=None):
    rows = torch.randint(len(X), (128,), device="cpu") if rows is None else rows
    x = X[rows].to(next(model.parameters()).dtype)
    return functional.cross_entropy(model(x), Y[rows], reduction="none")


def accuracy(model):
    x = X.to(next(model.parameters()).dtype)
    return float((model.eval()(x).argmax(1) == Y).float().mean())


def search(model, loss=entropies, **options):
    return optimize_module(
        model, loss, **{"method": "layerwise", "max_evals": 1200, "seed": 0} | options
    )


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


@pytest.mark.parametrize(
    ("middle", "loss", "evaluations"),
    [
        (nn.ReLU(), entropies, 1200),
        (Sign(), entropies, 1200),
        (nn.Dropout(0.3), entropies, 1200),
        (nn.ReLU(), lambda m: m(X).argmax(1) != Y, 1200),
        (nn.ReLU(), lambda m: entropies(m).numpy(), 1200),
        (nn.ReLU(), lambda m: entropies(m).mean().item(), 6000),
    ],
    ids=["smooth", "signs", "dropout", "accuracy", "numpy", "one loss"],
)
def test_it_learns(middle, loss, evaluations):
    model, calls = network(middle), itertools.count()
    result = search(model, lambda m: (next(calls), loss(m))[1], max_evals=evaluations)
    assert accuracy(model) > 0.85 and torch.equal(result.x, flat(model))
    assert next(calls) == result.evaluations <= evaluations and result.method == "layerwise"
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_other_dtypes_and_no_default_device(dtype):
    model = network().to(dtype)
    with devices_required():
        search(model)
    assert accuracy(model) > 0.85 and flat(model).dtype == dtype


def test_autocast_and_maximize():
    model = network()
    with torch.autocast("cpu"):
        result = search(model, lambda m: -entropies(m), maximize=True)
    assert accuracy(model) > 0.85 and -0.4 < result.f < 0


class Everything(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.attention = nn.GRU(4, 4, batch_first=True), nn.MultiheadAttention(4, 2)
        self.norm, self.gain = nn.LayerNorm(4), nn.Parameter(torch.zeros(()))
        self.grouped, self.frozen = (
            nn.Conv1d(4, 4, 1, groups=2),
            nn.Linear(4, 4).requires_grad_(False),
        )
        self.pruned = prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.5)
        self.last = parametrizations.weight_norm(nn.Linear(4, 3))
        self.head = nn.Linear(20, 3)

    def forward(self, x):
        h = self.cell(x.view(-1, 5, 4))[0].transpose(0, 1)
        h = self.norm(self.attention(h, h, h)[0]).permute(1, 2, 0)
        h = self.pruned(self.frozen(self.grouped(h).mean(2)))
        return self.last(h) + self.head(x) + self.gain * x[:, :3]


def test_every_kind_of_parameter_is_searched_and_the_module_stays_plain():
    torch.manual_seed(0)
    model = Everything()
    before = {name: p.clone() for name, p in model.named_parameters()}
    search(model, max_evals=900)
    moved = {name for name, p in model.named_parameters() if not torch.equal(p, before[name])}
    assert moved == {name for name in before if not name.startswith("frozen")}
    assert accuracy(model) > 0.7 and not any(m._forward_hooks for m in model.modules())
    assert torch.equal(model.pruned.weight, model.pruned.weight_orig * model.pruned.weight_mask)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_module_is_mutated_in_place():
    model = torch.jit.script(network())
    search(model, max_evals=4000)
    assert accuracy(model) > 0.7


@pytest.mark.parametrize("source", ["numpy", "python", "iterator"])
def test_opposite_passes_meet_the_same_batch_wherever_it_comes_from(source, recwarn):
    generator = np.random.default_rng(0)
    draw = {
        "numpy": lambda: np.random.randint(len(X), size=128),
        "python": lambda: random.sample(range(len(X)), 128),
        "iterator": lambda: generator.integers(len(X), size=128),
    }[source]
    model = network(nn.LayerNorm(32), nn.ReLU())
    search(model, lambda m: entropies(m, torch.tensor(draw())))
    assert accuracy(model) > 0.85 and not recwarn


def test_batches_that_cannot_be_shared_are_refused_unless_the_noise_is_accepted():
    generator = np.random.default_rng(0)

    def loss(m):
        return entropies(m, generator.integers(600, size=8)).mean().item()

    with pytest.raises(InputError, match="pass that as data="):
        search(network(), loss)
    assert search(network(), loss, noisy=True, max_evals=100).generations


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_search_that_is_cut_short(error):
    model, calls = network(nn.LayerNorm(32)), itertools.count()
    first = flat(model)

    def loss(m):
        if next(calls) == 700:
            raise error
        return entropies(m)

    if error is KeyboardInterrupt:
        assert search(model, loss).stop_reason == "interrupted" and accuracy(model) > 0.8
    else:
        with pytest.raises(OSError) as raised:
            search(model, loss)
        assert torch.equal(flat(model), first) and not torch.equal(raised.value.result.x, first)


@pytest.mark.filterwarnings("ignore:The budget ended")
@pytest.mark.parametrize("evaluations", [1, 4, 12, 30, 200])
def test_a_module_never_comes_back_worse(evaluations):
    model, calls = network(), []
    first, exact = flat(model), model(X).detach()

    def loss(m):
        calls.append(None)
        return (m(X) - exact).square().mean(1)

    search(model, loss, max_evals=evaluations)
    assert torch.equal(flat(model), first) and len(calls) <= evaluations


def test_a_small_budget_shrinks_the_population():
    sizes = []
    result = search(
        network(),
        lambda m: entropies(m).mean(),
        max_evals=100,
        callback=lambda es: sizes.append(es.popsize),
    )
    assert sizes[0] == 6 and result.generations >= 8


def test_losses_that_fail_lose_and_a_search_with_no_other_stops():
    model = network()
    search(model, lambda m: entropies(m).where(torch.rand(128) < 0.99, math.nan).nan_to_num(9))
    assert accuracy(model) > 0.8
    result = search(network(), lambda m: entropies(m).mean() * math.nan, max_evals=None)
    assert result.stop_reason == "no_finite_value" and result.x.isfinite().all()


def test_target_logs_history_and_no_budget(tmp_path, capsys):
    result = search(network(), target=0.4, max_evals=None, logdir=tmp_path, progress=True)
    assert result.stop_reason == "target" and result.f < 0.5
    assert {"search/sigma", "search/rate", "objective/median"} <= read_curves(tmp_path).keys()
    assert "evaluations" in capsys.readouterr().err and result.plot(tmp_path / "plot.png")
    noise = search(network(), lambda m: 1e-6 * entropies(m) + torch.rand(128), max_evals=None)
    assert noise.stop_reason == "stagnated"


def test_a_sigma_is_the_deviation_of_a_weight():
    seen = []
    search(network(), sigma=1e-3, callback=lambda es: seen.append(es.sigma) or True)
    assert 1e-3 / math.e * 0.99 <= seen[0] <= 1e-3 * math.e * 1.01  # after one adaptation


def test_a_killed_search_goes_on_to_the_same_weights(tmp_path):
    whole, model = network(nn.LayerNorm(32)), network(nn.LayerNorm(32))
    state = torch.get_rng_state()
    expected = search(whole)

    def kill(es):
        if es.generation == 200:
            raise Killed

    torch.set_rng_state(state)
    with pytest.raises(Killed):
        search(model, callback=kill, checkpoint=tmp_path / "s.pt")
    result = search(model, method="auto", checkpoint=tmp_path / "s.pt")
    assert torch.equal(flat(model), flat(whole)) and result.evaluations == expected.evaluations
    with pytest.raises(InputError, match="differs in method"):
        search(model, method="cma", checkpoint=tmp_path / "s.pt")


@pytest.mark.parametrize(
    ("inputs", "is_vector", "options", "method"),
    [
        (20, True, {}, "cma"),
        (600, False, {}, "cma"),
        (600, True, {}, "layerwise"),
        (600, True, {"popsize": 8}, "cma"),
        (60_000, False, {"seed": 0, "sigma": 0.01}, "layerwise"),
        (60_000, False, {"covariance": "diagonal"}, "cma"),
    ],
)
def test_auto_chooses_by_size_and_shape_and_says_so(inputs, is_vector, options, method, capsys):
    model, x = nn.Linear(inputs, 1), torch.randn(4, inputs)

    def loss(m=model):
        return m(x).square() if is_vector else m(x).square().mean()

    assert optimize_module(model, loss, max_evals=40, **options).method == method
    optimizer = Optimizer(model.parameters(), **options)
    optimizer.step(loss)
    assert optimizer.method == method
    assert capsys.readouterr().err.count("layerwise") == 2 * (method == "layerwise")


@pytest.mark.parametrize(
    "option", [{"bounds": (-1, 1)}, {"restarts": 1}, {"subspace": 3}, {"active": False}]
)
def test_a_setting_that_it_cannot_honour_is_refused_by_name(option):
    with pytest.raises(InputError, match=f"does not support {next(iter(option))}"):
        search(network(), **option)


def test_a_loss_with_two_axes_is_refused():
    with pytest.raises(InputError, match="one for each example"):
        search(network(), lambda m: m(X))


def train_with(optimizer, model, steps):
    for step in steps:
        rows = torch.arange(128 * step, 128 * step + 128) % len(X)
        optimizer.step(lambda rows=rows: entropies(model, rows))


@pytest.mark.parametrize("how", ["state_dict", "deepcopy"])
def test_the_optimizer_learns_and_goes_on_from_its_state(how):
    model = network()
    optimizer = Optimizer(model.parameters(), seed=0)
    train_with(optimizer, model, range(150))
    other, resumed = copy.deepcopy((model, optimizer))
    if how == "state_dict":
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        resumed = Optimizer(other.parameters())
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train_with(optimizer, model, range(150, 300))
    train_with(resumed, other, range(150, 300))
    assert accuracy(model) > 0.85 and torch.equal(flat(model), flat(other))


def test_the_optimizer_follows_weights_that_the_caller_changes():
    model = network().bfloat16()
    optimizer = Optimizer(model.parameters(), method="layerwise", seed=0)
    train_with(optimizer, model, range(3))
    nn.init.constant_(model[2].bias, 8)
    train_with(optimizer, model, range(1))
    assert model[2].bias.min() > 7
