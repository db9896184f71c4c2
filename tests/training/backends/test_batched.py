import json

import gymnasium as gym
import pytest
import torch
from helpers import child_processes, final_state

from torchtpa import InputError
from torchtpa.rollouts.runner import Runner
from torchtpa.tasks.single_envs import SingleEnvs

BRIEF = {"max_generations": 3, "max_episode_steps": 30, "popsize": 6, "no_preset": True}


def backend_of(result):
    return json.loads((result.run_dir / "result.json").read_text())["backend"]


@pytest.mark.parametrize("env", ["Hopper-v5", "Ant-v5", "Pendulum-v1"])
@pytest.mark.filterwarnings("ignore:The search has")
def test_it_is_chosen_unasked_and_trains_as_the_ordinary_way_does(train, env, capsys, monkeypatch):
    children, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda *a: children.append(child_processes()) or run(*a))
    batched = train(env, workers=2, quiet=False, **BRIEF)
    assert "played in batches" in capsys.readouterr().out.splitlines()[0]
    assert children and not any(children)
    ordinary = train(env, backend="gymnasium", quiet=False, **BRIEF)
    assert "Gymnasium's own step" in capsys.readouterr().out.splitlines()[0]
    assert (backend_of(batched), backend_of(ordinary)) == ("batched", "gymnasium")
    assert batched.env_steps == ordinary.env_steps
    torch.testing.assert_close(
        *(final_state(r.run_dir) for r in (batched, ordinary)), atol=1e-4, rtol=1e-4
    )


def test_the_reported_score_is_the_real_environments(train, monkeypatch):
    run = Runner.run

    def flatter(self, batch):
        outcome = run(self, batch)
        if not isinstance(self.envs, SingleEnvs):
            outcome.returns[:] = 1e6
        return outcome

    monkeypatch.setattr(Runner, "run", flatter)
    result = train("Pendulum-v1", **BRIEF)
    assert result.eval_return < 0 and result.history["return/mean"][0] == 1e6


def test_a_wrapper_that_matters_means_the_ordinary_way(train):
    settings = {"wrappers": [gym.wrappers.ClipAction], **BRIEF}
    assert backend_of(train("Pendulum-v1", **settings)) == "gymnasium"
    with pytest.raises(InputError, match="wrapped in ClipAction"):
        train("Pendulum-v1", backend="batched", **settings)


def test_a_run_can_move_between_the_two_ways(train):
    folder = train("Hopper-v5", backend="gymnasium", **BRIEF).run_dir
    assert backend_of(train(resume=folder, max_generations=4)) == "gymnasium"
    assert backend_of(train(resume=folder, backend="auto", max_generations=5)) == "batched"
