"""A few directions through a large module."""

import itertools

import pytest
import torch
from helpers import devices_required, in_pieces
from torch import nn

from torchtpa import InputError, optimize_module

X = torch.randn(3, 50, generator=torch.Generator().manual_seed(0))


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(50, 40), nn.Tanh(), nn.Linear(40, 1))


def loss(net):
    return (net(X) - 1).square().mean()


def flat(net):
    return nn.utils.parameters_to_vector(net.parameters()).detach()


@pytest.mark.parametrize("vectorized", [False, True])
def test_every_weight_moves_along_so_many_directions(vectorized):
    net, sizes = network(), set()
    before = flat(net)
    options = {"subspace": 12, "target": 1e-6, "vectorized": vectorized, "seed": 0}
    with devices_required():
        result = optimize_module(net, loss, callback=lambda es: sizes.add(len(es.mean)), **options)
    assert result.stop_reason == "target" and loss(net) < 2e-6 and sizes == {12}
    assert torch.equal(result.x, flat(net)) and result.mean.shape == before.shape
    moves = (result.x - before).abs().sort().values
    assert moves[0] > 0 and (moves.diff() > 1e-6).sum() == 11


def test_a_thousand_directions_through_ten_million_weights_need_no_matrix():
    net = nn.Linear(10**4, 10**3).bfloat16()  # the matrix would take 20 GB
    first = float(net.bias.detach().float().square().sum())
    options = {"subspace": 1000, "max_evals": 9, "vectorized": False, "seed": 0}
    result = optimize_module(net, lambda m: -m.bias.float().square().sum(), **options)
    assert -result.f == net.bias.float().square().sum() > first


def test_an_error_leaves_the_first_weights_and_carries_the_best():
    net, calls = network(), itertools.count()
    before = flat(net)
    with pytest.raises(ZeroDivisionError) as caught:
        optimize_module(
            net, lambda m: loss(m) + 0 / (next(calls) < 99), subspace=5, vectorized=False, seed=0
        )
    assert torch.equal(flat(net), before)
    nn.utils.vector_to_parameters(caught.value.result.x, net.parameters())
    assert loss(net) == caught.value.result.f < loss(network())


def test_a_checkpoint_keeps_the_directions_and_where_they_began(tmp_path):
    def search(tick, net=None, **options):
        net = net or network()
        options = {"subspace": 8, "max_evals": 150, "vectorized": False, "seed": 0} | options
        optimize_module(net, lambda m: tick() or loss(m), **options)
        return net

    whole = flat(search(lambda: None))
    killed = in_pieces(lambda tick: search(tick, checkpoint=tmp_path / "a"), 31)[0]
    half = search(lambda: None, checkpoint=tmp_path / "b", max_evals=70)
    search(lambda: None, half, checkpoint=tmp_path / "b", seed=None)
    assert torch.equal(flat(killed), whole) and torch.equal(flat(half), whole)
    (tmp_path / "b.origin").unlink()
    with pytest.raises(InputError, match="b.origin is missing"):
        search(lambda: None, half, checkpoint=tmp_path / "b")
    assert torch.equal(flat(half), whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subspace": 0}, "subspace must"),
        ({"subspace": 2.5}, "subspace must"),
        ({"subspace": 10**4}, "below the 2,081 weights"),
        ({"subspace": 5, "bounds": (-1, 1)}, "subspace and bounds"),
        ({"subspace": 5, "integers": [0]}, "subspace and integers"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        optimize_module(network(), loss, **options)
