"""The directions that the layerwise search finds, against autograd's gradients."""

import gc
import inspect
import re
import weakref
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, prune
from torch.nn.utils.parametrize import register_parametrization
from torch.utils._pytree import tree_leaves

from torchtpa.layerwise import strategy
from torchtpa.layerwise.calls import READERS
from torchtpa.layerwise.groups import ExampleGroup
from torchtpa.layerwise.mutations import Mutation
from torchtpa.layerwise.strategy import LayerwiseES
from torchtpa.layerwise.whitening import Whitening
from torchtpa.modules.examining import examine
from torchtpa.modules.loss import Loss

BATCH = 24


class Sequences(nn.Module):
    """Tokens go through an embedding, a layer in the given order of axes, and a tied output."""

    def __init__(self, order):
        super().__init__()
        self.order, self.embedding, self.mix = order, nn.Embedding(7, 4, 0), nn.Linear(4, 4)

    def forward(self, tokens):
        x = self.embedding(tokens)
        if self.order == "sequence first":
            x = self.mix(x.transpose(0, 1)).transpose(0, 1)
        elif self.order == "addmm":
            x = torch.addmm(self.mix.bias, x.flatten(0, 1), self.mix.weight).view_as(x)
        else:
            x = self.mix(self.mix(x).tanh())
        return functional.linear(x.tanh().mean(1), self.embedding.weight)


class Residual(nn.Linear):
    def forward(self, x):
        x = 2 * x
        if torch.is_grad_enabled():
            return x + super().forward(x).tanh()
        return x.add_(super().forward(x).tanh())  # This overwrites the layer's inputs.


class Experts(nn.Module):
    """Each expert gets some of the rows, and all examples share the position embeddings."""

    def __init__(self):
        super().__init__()
        self.positions, self.experts = (
            nn.Embedding(3, 2),
            nn.ModuleList([nn.Linear(2, 2) for _ in "abc"]),
        )

    def forward(self, x):
        chosen, y = (x[..., 0] > 0).long(), torch.zeros_like(x)
        x = x + self.positions(torch.arange(3))
        for number, expert in enumerate(self.experts):
            y[chosen == number] = expert(x[chosen == number])
        return y


class Minus(nn.Module):
    def forward(self, weight):
        return -weight


def normal(*shape):
    return torch.randn(BATCH, *shape)


def tokens(length=3):
    return torch.randint(5, (BATCH, length))


def dense(*middle):
    return nn.Sequential(nn.Linear(3, 3), *middle, nn.Tanh(), nn.Linear(3, 2)), normal(3)


def spatial(kind, axes, *arguments, **options):
    return kind(*arguments, **options), normal(2, *[3] * axes)


SMALL = {"dim_feedforward": 4, "dropout": 0.0, "batch_first": True}
# Every layer of torch.nn that has parameters, with its inputs.
TORCHS = {
    "Linear": lambda: (nn.Linear(3, 2), normal(3)),
    "Bilinear": lambda: (nn.Bilinear(2, 2, 2), normal(2), normal(2)),
    "PReLU": lambda: (nn.PReLU(3), normal(3)),
    "Embedding": lambda: (nn.Embedding(5, 2, 0), tokens()),
    "EmbeddingBag": lambda: (nn.EmbeddingBag(5, 2, padding_idx=0), tokens()),
    "LayerNorm": lambda: (nn.LayerNorm(3), normal(3)),
    "RMSNorm": lambda: (nn.RMSNorm(3), normal(3)),
    "GroupNorm": lambda: spatial(nn.GroupNorm, 1, 1, 2),
    "MultiheadAttention": lambda: (
        nn.MultiheadAttention(2, 1, batch_first=True),
        *(normal(length, 2) for length in (2, 3, 3)),
    ),
    "TransformerEncoderLayer": lambda: (nn.TransformerEncoderLayer(4, 2, **SMALL), normal(2, 4)),
    "TransformerDecoderLayer": lambda: (
        nn.TransformerDecoderLayer(4, 2, **SMALL),
        normal(2, 4),
        normal(3, 4),
    ),
    "AdaptiveLogSoftmaxWithLoss": lambda: (
        nn.AdaptiveLogSoftmaxWithLoss(4, 5, [2], div_value=2),
        normal(4),
        tokens(1)[:, 0],
    ),
}
for kind in (nn.RNN, nn.GRU, nn.LSTM):
    TORCHS[kind.__name__] = lambda kind=kind: (kind(2, 2, batch_first=True), normal(2, 2))
for kind in (nn.RNNCell, nn.GRUCell, nn.LSTMCell):
    TORCHS[kind.__name__] = lambda kind=kind: (kind(2, 2), normal(2))
for axes in (1, 2, 3):
    for name, arguments, options in [
        ("Conv", (2, 2, 2), {}),
        ("ConvTranspose", (2, 2, 2 if axes < 3 else 1), {}),
        ("BatchNorm", (2,), {}),
        ("InstanceNorm", (2,), {"affine": True}),
    ]:
        given = getattr(nn, f"{name}{axes}d"), axes, *arguments
        TORCHS[f"{name}{axes}d"] = lambda given=given, options=options: spatial(*given, **options)

# Other networks, with the number of layers in which each example can have a candidate.
OTHERS = {
    "through batch norm": (lambda: dense(nn.BatchNorm1d(3)), 2),
    "overwritten inputs": (lambda: dense(Residual(3, 3)), 3),
    "same padding": (lambda: spatial(nn.Conv1d, 1, 2, 2, 2, padding="same", dilation=2), 1),
    "depthwise": (lambda: spatial(nn.Conv2d, 2, 2, 4, 2, groups=2), 1),
    "transposed groups": (lambda: spatial(nn.ConvTranspose1d, 1, 2, 4, 2, 2, groups=2), 1),
    "sequence first": (lambda: (Sequences("sequence first"), tokens(BATCH)), 3),
    "addmm": (lambda: (Sequences("addmm"), tokens()), 3),
    "called twice": (lambda: (Sequences("twice"), tokens()), 3),
    "experts": (lambda: (Experts(), normal(3, 2)), 0),
    "pruned": (lambda: dense(prune.l1_unstructured(nn.Linear(3, 3), "weight", 3)), 3),
    "weight norm": (lambda: dense(parametrizations.weight_norm(nn.Linear(3, 3))), 3),
    "negated": (lambda: dense(register_parametrization(nn.Linear(3, 3), "weight", Minus())), 2),
}


def test_the_table_has_every_layer_with_parameters():
    def has_parameters(kind):
        return any("Parameter(" in inspect.getsource(base.__init__) for base in kind.__mro__[:-2])

    kinds = {n: k for n, k in vars(nn).items() if inspect.isclass(k) and issubclass(k, nn.Module)}
    assert has_parameters(nn.PReLU)
    others = kinds.keys() - TORCHS.keys()
    missing = {name for name in others if "Loss" not in name and has_parameters(kinds[name])}
    # These are bases, or become one of the others when they are called.
    excused = {"RNNBase", "RNNCellBase", "SyncBatchNorm"}
    assert {name for name in missing if not name.startswith("Lazy")} <= excused


@torch.no_grad()
def prepared(model, call):
    named = dict(model.named_parameters())
    loss = Loss(call, named, maximize=False, module=model)
    es = LayerwiseES(loss, [None] * len(named), popsize=160, seed=0)
    es.prepare(examine(loss))
    return es


@torch.no_grad()
def estimated_descent(es, rounds):
    """Each parameter's direction after many small mutations, with next to no whitening."""
    for group in es.groups:
        group.tuning = replace(group.tuning, ridge=1e6)
        group.sigma.value, group.generation = 0.01, 99
        # Shared mutations bring one number each, so their blocks take turns.
        is_shared = not isinstance(group, ExampleGroup)
        alone = [[block] for block in group.blocks]
        turns = alone * (rounds // 100) if is_shared else [group.blocks] * rounds
        for key, blocks in enumerate(turns):
            group.blocks = blocks
            played = group.play(str(key), bool)
            played.mutations[0].give_credit((played.pairs[1] - played.pairs[0]).float())
    return [
        (parameter, part)
        for block in es.blocks
        for parameter, part in zip(block.parameters, block.parts(block.direction), strict=True)
    ]


def check(model, *inputs, reduce=lambda losses: losses, generations=120):
    def outputs():
        return tree_leaves(model(*inputs))[0].reshape(BATCH, -1)

    # Targets that are a function of the outputs give every parameter a clear gradient.
    first = outputs().detach()
    targets = 0.5 * first.std() + first.roll(1, 1) - 2 * (first - first.mean(0))

    def call():
        return reduce((outputs() - targets).square().mean(1))

    es = prepared(model, call)
    with torch.no_grad():
        unmutated = es.passes.play(Mutation({}), (0, 0))[0]
        torch.testing.assert_close(unmutated.float(), call().reshape(-1))

    steps, parameters = estimated_descent(es, generations), list(model.parameters())
    gradients = torch.autograd.grad(call().mean(), parameters, materialize_grads=True)
    largest = max(gradient.norm() for gradient in gradients)
    for parameter, gradient in zip(parameters, gradients, strict=True):
        own = [step for other, step in steps if other is parameter]
        # A tied weight has a step for each of its uses, and autograd gives only their sum.
        if len(own) == 1 and gradient.norm() > 0.15 * largest:
            assert functional.cosine_similarity(own[0].flatten(), -gradient.flatten(), 0) > 0.5
        if not gradient.any() and isinstance(model, Experts):
            assert not own[0].any()
    return es


# Of these layers alone, the code or the result depends on the mode.
WITH_MODES = [
    name for name in TORCHS if re.search("(Batch|Instance)Norm|Attention|Transformer|^LSTM$", name)
]


@pytest.mark.parametrize(
    ("name", "training"),
    [*((name, True) for name in TORCHS), *((name, False) for name in WITH_MODES)],
)
def test_each_of_torchs_layers_is_its_own_function_and_steps_downhill(name, training):
    torch.manual_seed(0)
    model, *inputs = TORCHS[name]()
    check(model.train(training), *inputs)


@pytest.mark.parametrize("reduce", [torch.clone, torch.mean], ids=["for each example", "one loss"])
@pytest.mark.parametrize("name", OTHERS)
def test_so_are_other_networks(name, reduce):
    torch.manual_seed(0)
    make, separate = OTHERS[name]
    generations = 120 if reduce is torch.clone else 600  # One loss says far less of each weight.
    first = check(*make(), reduce=reduce, generations=generations).groups[0]
    found = len(first.blocks) if isinstance(first, ExampleGroup) else 0
    assert found == (separate if reduce is torch.clone else 0)


def test_losses_in_another_order_give_no_example_a_candidate_of_its_own():
    torch.manual_seed(0)
    model, x = dense()
    assert not isinstance(prepared(model, lambda: model(x)[:, 0].roll(5)).groups[0], ExampleGroup)


@pytest.mark.parametrize("alias", [lambda p: p, torch.Tensor.detach])
def test_a_weight_that_is_also_used_directly_is_mutated_in_place(alias):
    model, x = dense()
    kept = alias(model[0].weight)
    es = prepared(model, lambda: model(x).mean() + kept.square().sum())
    assert [block.in_place for block in es.blocks] == [True, False]


def test_a_mutation_holds_at_every_position_and_in_every_call():
    model, x, seen = nn.Linear(4, 3), normal(1, 4), []

    def call():
        seen.append(torch.cat([model(x.expand(-1, 3, -1)), model(x)], 1))
        return seen[-1].square().mean((1, 2))

    with torch.no_grad():
        prepared(model, call).play()
        changes = seen[-3] - model(x)
    torch.testing.assert_close(changes, changes[:, :1].expand_as(changes))
    assert len(changes[:, 0, 0].unique()) == BATCH


@pytest.mark.parametrize(
    "options", [{}, {"stride": (2, 1), "padding": 2}, {"padding": "same", "dilation": 2}]
)
def test_a_convolutions_rows_are_its_patches(options):
    x, weight = torch.randn(2, 3, 7, 6), torch.randn(4, 3, 2, 3)
    y, call = (
        functional.conv2d(x, weight, **options),
        READERS[functional.conv2d](x, weight, **options),
    )
    torch.testing.assert_close(call.as_outputs(call.rows() @ weight.flatten(1).T, y), y)


@pytest.mark.parametrize(("inputs", "rank"), [(12, 12), (200, 8)])
def test_whitening_is_the_damped_inverse_of_the_second_moments(inputs, rank):
    torch.manual_seed(0)
    mixing = torch.randn(4, inputs)
    rows = torch.randn(4000, 4) @ mixing + 0.1 * torch.randn(4000, inputs)
    whitening = Whitening(inputs, rank, rows.device)
    for part in rows.split(500):
        whitening.observe(part, 0.0)
    moments = rows.T @ rows / len(rows)
    expected = torch.linalg.inv(moments + 0.5 * moments.diag().mean() * torch.eye(inputs))
    expected /= (expected * moments).sum()
    torch.testing.assert_close(
        whitening.apply(torch.eye(inputs), 0.5), expected, rtol=0.02, atol=2e-3
    )
    assert whitening.axes.shape == (inputs, rank)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(("count", "low", "high"), [(2, 0.7, 1.0), (400, 0.0, 0.3)])
def test_a_large_modules_mutations_are_mostly_common_to_all_rows_if_they_are_few(
    monkeypatch, bias, count, low, high
):
    monkeypatch.setattr(strategy, "LARGE", 10)
    model, x = nn.Linear(40, 3, bias), normal(5, 40) + 1
    (layer,) = prepared(model, lambda: model(x).square().mean((1, 2))).blocks
    draws = [
        layer.sample_inputs(count, lambda shape, _: torch.randn(shape), 1.0)
        for _ in range(400 // count)
    ]
    changes = layer.padded(x) @ torch.cat(draws).T
    assert low < changes.mean(1).square().mean() / changes.square().mean() < high


@torch.no_grad()
def test_a_generations_mutations_are_freed_without_the_garbage_collector():
    model, x = dense()
    es = prepared(model, lambda: model(x).mean(1))
    gc.disable()
    try:
        mutations = weakref.ref(es.play()[0].generation.mutations[0])
        assert mutations() is None
    finally:
        gc.enable()
