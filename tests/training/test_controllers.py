"""A controller of the user's own: scored, watched, and used as a start."""

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from helpers import final_state, read_curves

import torchtpa
from torchtpa import InputError
from torchtpa.cli import main
from torchtpa.training import imitation

BALANCE = "def balance(observation):\n    return int(observation[2] + observation[3] > 0)\n"


@pytest.fixture(autouse=True)
def short_lessons(monkeypatch):
    monkeypatch.setattr(imitation, "ROUNDS", 2)
    monkeypatch.setattr(imitation, "EVALUATIONS", 400)


def steer(observation):
    return -observation  # This goes beyond the bounds, as hand-written controllers often do.


class Remembers:
    def reset(self):
        self.cue = None

    def __call__(self, observation):
        self.cue = int(observation[0] > 0) if self.cue is None else self.cue
        return self.cue


def test_a_function_meets_the_same_episodes_as_a_policy():
    network = torch.nn.Linear(2, 2, bias=False)
    network.weight.data = -torch.eye(2)
    theirs, ours = (torchtpa.evaluate(one, toys.drift, 6, seed=3) for one in (steer, network))
    assert theirs.returns == pytest.approx(ours.returns, rel=1e-5)


@pytest.mark.parametrize("controller", [Remembers(), Remembers])
def test_an_object_is_reset_for_each_episode(controller):
    assert torchtpa.evaluate(controller, toys.recall, 20).mean == 1


def test_the_commands_take_a_file_and_a_function(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(BALANCE)
    name, task = f"{tmp_path / 'mine.py'}:balance", ["--env", "CartPole-v1"]
    mean = torchtpa.evaluate(name, "CartPole-v1", 3).mean
    assert main(["eval", name, *task, "--episodes", "3"]) == 0
    assert f"{mean:.5g}" in capsys.readouterr().out and mean > 200
    film = ["--video", str(tmp_path / "a.gif"), "--max-episode-steps", "5"]
    assert main(["play", name, *task, *film]) == 0 and (tmp_path / "a.gif").stat().st_size


def test_a_run_starts_level_with_the_controller_and_says_so(train, capsys):
    result = train(toys.drift, init=steer, max_steps=4000, quiet=False)
    level = read_curves(result.run_dir)["return/controller"][1]
    assert len(set(level)) == 1 and result.eval_return > 1.1 * level[0]
    assert result.history["env_steps"][0] == 2 * 500 + 2048  # The lessons count in the budget.
    assert "95 % interval" in capsys.readouterr().out
    assert torchtpa.load_policy(result.run_dir).act(np.array([2.0, -2.0])) == pytest.approx(
        [-1, 1], abs=0.2
    )
    assert any("controller" in text.get_text() for text in result.plot().legends[0].get_texts())


def test_with_memory_a_controller_with_a_state_is_copied(train):
    result = train(toys.recall, init=Remembers(), memory=True, max_generations=1)
    assert torchtpa.evaluate(result.policy, toys.recall, 20).mean == 1


def test_a_resumed_run_needs_no_controller(train):
    whole, part = (train(toys.drift, init=steer, max_generations=count) for count in (3, 2))
    resumed = train(toys.drift, resume=part.run_dir, max_generations=3)
    assert torch.equal(final_state(part.run_dir), final_state(whole.run_dir))
    assert resumed.history["return/controller"] == whole.history["return/controller"]


@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (lambda observation: 1 / 0, "ZeroDivisionError"),
        (lambda observation: np.zeros(3), "no action of Box"),
        (lambda observation: observation * np.nan, "NaN"),
        (lambda observation: None, "no action of Box"),
        (lambda: 0, "cannot be called"),
    ],
)
def test_a_faulty_controller_is_refused_before_a_file_is_written(tmp_path, controller, words):
    with pytest.raises(InputError, match=words):
        torchtpa.train(toys.drift, init=controller, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_discrete_action_must_be_one_of_the_choices():
    with pytest.raises(InputError, match="no action of Discrete"):
        torchtpa.evaluate(lambda observation: 0.5, lambda: gym.make("CartPole-v1"))


def test_the_examples_controller_is_copied_and_exported(examples, train):
    from beat_the_controller import PID, make

    result = train(make, init=PID(), memory=True, max_steps=20_000)
    assert result.eval_return > 1.5 * torchtpa.evaluate(PID(), make, 10).mean
    assert "float *state" in result.policy.export(result.run_dir / "policy.h").read_text()
