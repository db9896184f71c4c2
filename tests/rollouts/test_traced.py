"""Which networks become array programs. test_runner.py holds their returns to a plain loop."""

import pytest
import torch
import toys
from helpers import CPU, ROOT
from torch import nn

from torchtpa.policies.agents import Agent
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.actor import Actor
from torchtpa.rollouts.forward import Program


def around(*middle):
    return lambda i, o: nn.Sequential(nn.Linear(i, 4), *middle, nn.Linear(4, o))


class Applies(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.gain = function, nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.function(x) * self.gain


def is_traced(agent, on_host=True):
    policy = Policy(agent, toys.box(-1, 1, (3,)), toys.box(-1, 1, (2,)))
    return isinstance(Actor(policy, CPU, on_host).forward, Program)


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize(
    "agent",
    [
        Agent("linear"),
        Agent("recurrent", [2]),
        *map(Agent, (nn.Linear, toys.Elman, f"{ROOT}/agents/residual.py:make")),
        *(
            Agent(around(a()))
            for a in (nn.Tanh, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.SiLU, nn.Sigmoid)
        ),
        Agent(around(nn.Flatten(), nn.Dropout(), Applies(lambda x: (2 - x) / 3))),
    ],
)
def test_plain_networks_are(agent, on_host):
    assert is_traced(agent, on_host)


@pytest.mark.parametrize(
    "layer",
    [
        nn.LeakyReLU(0.2),
        nn.LayerNorm(4),
        Applies(lambda x: x if x.sum() > 0 else -x),
        Applies(lambda x: torch.add(x, x, alpha=2)),
        Applies(lambda x: x[0] + x),
    ],
)
def test_one_that_means_anything_else_is_not(layer):
    assert not is_traced(Agent(around(layer)))
