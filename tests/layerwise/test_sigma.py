"""How σ adapts in the layerwise search."""

import pytest
import torch

from torchtpa.layerwise.adaptation import Sigma


def test_sigma_does_not_collapse_on_a_loss_with_jumps_that_once_looked_smooth():
    generator, sigma = torch.Generator().manual_seed(0), Sigma(0.1, harm=0.03, roughness=0.25)
    for _ in range(300):
        x, z = torch.randn(2, 512, 20, generator=generator)
        plus, minus, plain = ((x + side * sigma.value * z).round().sum(1) for side in (1, -1, 0))
        sigma.adapt(plus, minus, plain, of_examples=False)
        assert sigma.value > 0.01


@pytest.mark.parametrize(("costs", "grows"), [(0.0, True), (1.0, False)])
def test_when_all_pairs_tie_sigma_grows_unless_both_sides_are_broken(costs, grows):
    sigma, tied = Sigma(0.1, harm=0.03), torch.full((32,), costs)
    sigma.adapt(tied, tied, torch.zeros(32), of_examples=True)
    assert (sigma.value > 0.1) is grows


@pytest.mark.parametrize(("copies", "grows"), [(1, True), (16, False)])
def test_sigma_leaves_enough_pairs_untied_to_learn_from(copies, grows):
    plain = (torch.arange(32) % 2).float()
    plus, sigma = torch.cat([1 - plain[:6], plain[6:]]), Sigma(0.1, harm=0.03)
    sigma.adapt(*(costs.repeat(copies) for costs in (plus, plain, plain)), of_examples=True)
    assert (sigma.value > 0.1) is grows
