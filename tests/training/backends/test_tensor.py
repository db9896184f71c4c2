import pytest
import torch
from gymnasium import make
from helpers import CPU

from torchtpa import InputError
from torchtpa.tasks import classic


class Flattering:
    """CartPole as a user would bring it, but for a thousand times the reward."""

    equations = classic.CartPole(make("CartPole-v1").unwrapped, classic.TORCH)

    def reset(self, seeds, device):
        return torch.tensor(self.equations.starts(seeds).T, dtype=torch.float32, device=CPU)

    def observe(self, state):
        return state

    def step(self, state, action):
        state, reward, ended = self.equations.step(state.T, action)
        return state.T, 1000 * reward, ended


def test_the_score_comes_from_the_real_environment(train):
    result = train(
        "CartPole-v1", tensor_env=Flattering, popsize=64, max_generations=8, target="inf"
    )
    assert 475 <= result.eval_return <= 500


def test_a_task_without_equations_is_refused(train):
    wrapped = {"env": "Pendulum-v1", "wrappers": "gymnasium.wrappers:ClipAction"}
    for settings in ({"env": "FrozenLake-v1"}, {"env": "Hopper-v5"}, wrapped):
        with pytest.raises(InputError, match="--tensor-env"):
            train(backend="tensor", **settings)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("backend", ["gymnasium", "batched", "tensor"])
def test_on_cuda(train, backend):
    assert train("CartPole-v1", backend=backend, device="cuda").solved
