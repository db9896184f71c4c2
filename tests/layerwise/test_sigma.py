"""How σ adapts in the layerwise search."""

import torch

from torchtpa.layerwise.adaptation import Sigma


def test_sigma_does_not_collapse_on_a_loss_with_jumps_that_once_looked_smooth():
    generator, sigma = torch.Generator().manual_seed(0), Sigma(0.1, harm=0.03, roughness=0.25)
    for _ in range(300):
        x, z = torch.randn(2, 512, 20, generator=generator)
        plus, minus, plain = ((x + side * sigma.value * z).round().sum(1) for side in (1, -1, 0))
        sigma.adapt(plus, minus, plain, of_examples=False)
        assert sigma.value > 0.01
