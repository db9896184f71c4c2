"""The directions that the layerwise search finds, against autograd's gradients."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

from torchtpa.layerwise.blocks import Layer
from torchtpa.layerwise.calls import READERS
from torchtpa.layerwise.groups import ExampleGroup
from torchtpa.layerwise.mutations import ExampleMutations, SharedMutations
from torchtpa.layerwise.strategy import LayerwiseES
from torchtpa.layerwise.whitening import Whitening

BATCH = 12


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


def tokens():
    return torch.randint(1, 7, (BATCH, BATCH))  # Square, so that no shape gives the layout away.


def dense(*middle):
    return nn.Sequential(nn.Linear(5, 4), *middle, nn.Tanh(), nn.Linear(4, 3)), torch.randn(
        BATCH, 5
    )


def convolutions(kind, sides, **options):
    layers = kind(2, 3, 2, **options), nn.Tanh(), kind(3, 2, 3, stride=2, padding=1)
    return nn.Sequential(*layers, nn.Flatten()), torch.randn(BATCH, 2, *sides)


# A network with its inputs, and in how many of its layers each example can have a candidate.
CASES = {
    "dense": (dense, 2),
    "layer norm": (lambda: dense(nn.LayerNorm(4)), 2),
    "batch norm": (lambda: dense(nn.BatchNorm1d(4)), 1),
    "overwritten inputs": (lambda: dense(Residual(4, 4)), 3),
    "conv1d": (lambda: convolutions(nn.Conv1d, [9], padding="same", dilation=3), 2),
    "conv2d": (lambda: convolutions(nn.Conv2d, [6, 5], padding=(1, 0)), 2),
    "conv3d": (lambda: convolutions(nn.Conv3d, [3, 3, 3], bias=False), 2),
    "sequence first": (lambda: (Sequences("sequence first"), tokens()), 3),
    "addmm": (lambda: (Sequences("addmm"), tokens()), 3),
    "called twice": (lambda: (Sequences("twice"), tokens()), 3),
}


def prepared(model, loss):
    es = LayerwiseES(list(model.parameters()), [None] * len(list(model.parameters())), seed=0)
    with torch.no_grad(), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        es.prepare(loss)
    return es, [str(warning.message) for warning in said if "rows" in str(warning.message)]


@torch.no_grad()
def estimated_descent(es, rounds):
    """Each parameter's direction after many mutations, with next to no whitening."""
    for group in es.groups:
        sizes = {block: 0.01 * block.unit for block in group.blocks}
        for key in map(str, range(rounds)):
            if isinstance(group, ExampleGroup):
                mutations = ExampleMutations(sizes, group.layouts, es.table, key, 1e9)
                plus, minus = es.passes.play(mutations, (1, -1))
                mutations.give_credit(minus - plus, 1.0, True)
            else:
                mutations = SharedMutations(sizes, 1, es.table, key, 1e9)
                plus, minus = es.passes.play(mutations, (1, -1)).mean(1, keepdim=True)
                mutations.give_credit(minus - plus, 1.0)
    return {block: block.parts(block.direction) for block in es.blocks}


@pytest.mark.parametrize("reduced", [False, True], ids=["for each example", "one loss"])
@pytest.mark.parametrize("name", CASES)
def test_each_blocks_credit_points_down_the_gradient(name, reduced):
    torch.manual_seed(0)
    make, separate = CASES[name]
    model, x = make()
    targets = torch.randn(model(x).shape)

    def loss():
        losses = (model(x) - targets).square().mean(1)
        return losses.mean() if reduced else losses

    es, said = prepared(model, loss)
    layers = [block for block in es.blocks if isinstance(block, Layer)]
    found = len(es.groups[0].blocks) if isinstance(es.groups[0], ExampleGroup) else 0
    assert found == (0 if reduced else separate)
    assert len(said) == (not reduced and separate < len(layers))

    directions = estimated_descent(es, 4000 if reduced and name == "batch norm" else 1500)
    expected = dict(
        zip(
            model.parameters(),
            torch.autograd.grad(-loss().mean(), list(model.parameters())),
            strict=True,
        )
    )
    # A tied weight has a direction for each of its uses, and autograd gives only their sum.
    uses = [p for block in es.blocks for p in block.parameters]
    for block, parts in directions.items():
        if all(sum(p is other for other in uses) == 1 for p in block.parameters):
            wanted = torch.cat([expected[p].flatten() for p in block.parameters])
            estimate = torch.cat([part.flatten() for part in parts])
            assert functional.cosine_similarity(estimate, wanted, 0) > 0.6, block


def test_a_contrastive_loss_gives_no_example_a_candidate_of_its_own():
    model, x = dense()
    es, said = prepared(model, lambda: (model(x) @ model(x + 0.1).T).logsumexp(1))
    assert not isinstance(es.groups[0], ExampleGroup) and "2 of 2 layers" in said[0]


def test_a_weight_that_is_also_used_directly_is_mutated_in_place():
    model, x = dense()
    es, _ = prepared(model, lambda: model(x).mean() + model[0].weight.square().sum())
    assert [block.in_place for block in es.blocks] == [True, False]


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
