"""Noisy objectives, with the default rule."""

import math

import numpy as np
import pytest
import torch
from helpers import sphere
from torch import nn
from torch.nn.functional import cross_entropy

from torchtpa import Optimizer, minimize, optimize_module

POINTS = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
LABELS = (POINTS.sum(1) > 0).long()


@torch.no_grad()
def test_a_loop_over_minibatches_learns():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 6), nn.ReLU(), nn.Linear(6, 2))
    optimizer = Optimizer(net.parameters(), seed=0)
    for rows in torch.randint(200, (200, 32)):
        optimizer.step(lambda rows=rows: cross_entropy(net(POINTS[rows]), LABELS[rows]))
    assert cross_entropy(net(POINTS), LABELS) < 0.3


@torch.no_grad()
def test_sigma_leaves_a_plateau_at_the_start_and_rests_on_one_at_the_end():
    assert minimize(lambda x: min(sphere(x - 3), 9), [0.0, 0], 0.02, seed=0).f < 1e-8
    net = nn.Linear(2, 2)
    optimizer = Optimizer(net.parameters(), 0.5, seed=0)
    errors = [optimizer.step(lambda: (net(POINTS).argmax(1) != LABELS).sum()) for _ in range(300)]
    assert errors[-1] <= 2 and net.weight.abs().max() < 1e4


def test_half_the_evaluations_fail():
    generator = np.random.default_rng(0)
    result = minimize(
        lambda x: sphere(x) if generator.random() < 0.5 else math.nan,
        [1.0] * 8,
        0.5,
        seed=0,
        target=1e-8,
    )
    assert result.stop_reason == "target" and result.evaluations < 8000


def test_without_noise_it_is_no_slower_than_the_2008_rule():
    def evaluations(**rule):
        runs = (
            minimize(sphere, [1.0] * 20, 0.5, vectorized=True, target=1e-8, seed=s, **rule)
            for s in range(3)
        )
        return sum(run.evaluations for run in runs)

    assert evaluations() <= evaluations(step_size="tpa")


@pytest.mark.parametrize("options", [{}, {"chunk_size": 3}, {"vectorized": False}])
def test_candidates_meet_the_same_random_numbers_and_generations_do_not(options):
    net, draws = nn.Linear(2, 1), []

    def loss(net):
        draws.append(float(noise := 100 * torch.rand(())))
        return net.weight.square().sum() + noise

    result = optimize_module(net, loss, noisy=True, max_evals=600, seed=0, **options)
    assert net.weight.abs().max() < 1e-2 and len(set(draws)) >= result.generations
    assert result.f == pytest.approx(np.mean(draws[-14:]), abs=1e-3) and result.evaluations <= 600


def test_so_do_those_of_minimize_and_optimizer():
    def f(x):
        return sphere(x) + 100 * torch.rand(())

    result = minimize(f, torch.ones(3), 0.5, noisy=True, max_evals=800, seed=0)
    assert result.x.abs().max() < 1e-2 and result.f > 10  # not its luckiest draw
    weights = nn.Parameter(torch.ones(3))
    optimizer = Optimizer([weights], 0.5, noisy=True, seed=0)
    for _ in range(100):
        optimizer.step(lambda: f(weights))
    assert weights.abs().max() < 1e-2
