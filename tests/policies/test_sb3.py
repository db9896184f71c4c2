"""Policies from Stable-Baselines3 act as they did, and can be saved, exported and trained on."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
import toys
from helpers import ROOT, plain_episode
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from torch import nn

import torchtpa

CASES = [
    (sb3.PPO, "Pendulum-v1", {}),
    (sb3.PPO, "CartPole-v1", {"policy_kwargs": {"net_arch": []}}),
    (sb3.A2C, "Pendulum-v1", {"policy_kwargs": {"activation_fn": nn.ELU}}),
    (sb3.SAC, "Pendulum-v1", {"buffer_size": 10}),
    (sb3.SAC, "Pendulum-v1", {"buffer_size": 10, "use_sde": True}),
    (sb3.TD3, "Pendulum-v1", {"buffer_size": 10}),
    (sb3.DQN, "CartPole-v1", {"buffer_size": 10}),
]


def model_of(kind, env, options, normalised):
    envs = make_vec_env(env, seed=0)
    if normalised:
        envs = VecNormalize(envs, clip_obs=1.5)
        envs.reset()
        for _ in range(50):
            envs.step([envs.action_space.sample()])
    small = {"net_arch": [8, 8]} | options.get("policy_kwargs", {})
    model = kind("MlpPolicy", envs, seed=0, **options | {"policy_kwargs": small})
    for parameter in model.policy.parameters():  # Large enough to reach the clipping.
        nn.init.normal_(parameter, std=0.7)
    return model, envs.normalize_obs if normalised else lambda observation: observation


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize(("kind", "env", "options"), CASES)
def test_it_acts_as_predict_does_even_from_its_file(kind, env, options, normalised, tmp_path):
    model, normalise = model_of(kind, env, options, normalised)
    policy = torchtpa.load_policy(torchtpa.from_sb3(model).save(tmp_path / "policy.pt"))
    observations = np.random.default_rng(0).normal(size=(50, *policy.observation_space.shape))
    observations = observations.astype(np.float32)
    expected = model.predict(normalise(observations), deterministic=True)[0]
    np.testing.assert_allclose(policy.act(observations), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Nothing beat")
@pytest.mark.parametrize("fitness", ["episode", "segment"])
def test_it_is_scored_exported_trained_on_and_resumed(train, tmp_path, fitness):
    model, _ = model_of(*CASES[4], normalised=True)
    policy = torchtpa.from_sb3(model)
    assert "policy_tanh" in policy.export(tmp_path / "policy.h").read_text()
    before = torchtpa.evaluate(model, "Pendulum-v1", 3)
    assert before.returns == torchtpa.evaluate(policy, "Pendulum-v1", 3).returns
    result = train("Pendulum-v1", init=policy, fitness=fitness, max_generations=3)
    result = train(resume=result.run_dir, max_generations=4)
    assert result.policy.agent == policy.agent and result.policy.normalizer.moments.clip == 1.5
    assert plain_episode(result.policy, gym.make("Pendulum-v1"), 0) < 0


def test_what_cannot_be_carried_over_is_refused():
    with pytest.raises(torchtpa.InputError, match="one of Tanh"):
        torchtpa.from_sb3(
            sb3.PPO("MlpPolicy", "CartPole-v1", policy_kwargs={"activation_fn": nn.GELU})
        )
    with pytest.raises(torchtpa.InputError, match="not Linear"):
        torchtpa.from_sb3(nn.Linear(1, 1))


def test_the_example_improves_ppos_worst_episodes(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from improve_ppo import improve

    with torch.random.fork_rng():
        before, after = improve(ppo_steps=2048, steps=100_000)
    assert after > before + 10


def test_byte_images_a_fixed_action_and_no_clipping_are_carried_over():
    pictures = toys.cue(observation_space=toys.box(0, 255, (1, 4, 4), np.uint8))
    pictures.action_space = gym.spaces.Box(np.float32([-1, 0]), np.float32([1, 0]))
    unclipped = VecNormalize(make_vec_env("Pendulum-v1"), clip_obs=np.inf)
    unclipped.obs_rms.mean += 1
    for env in (pictures, unclipped):
        model = sb3.PPO("MlpPolicy", env, seed=0)
        nn.init.normal_(model.policy.action_net.weight, std=0.1)
        policy, raw = torchtpa.from_sb3(model), env.observation_space.sample() // 9
        seen = env.normalize_obs(raw) if env is unclipped else raw
        np.testing.assert_allclose(
            policy.act(raw), model.predict(seen, deterministic=True)[0], 1e-3
        )
        assert policy.normalizer.moments.is_raw == (env is pictures)


def test_quantiles_and_masks_are_carried_over():
    contrib = pytest.importorskip("sb3_contrib")
    model = contrib.QRDQN("MlpPolicy", "CartPole-v1", buffer_size=99, seed=0).learn(50)
    seen = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
    assert (torchtpa.from_sb3(model).act(seen) == model.predict(seen, deterministic=True)[0]).all()

    class ByMethod(toys.Masked):  # It asserts that each action is legal.
        def info(self):
            super().info()
            return {}

        def action_masks(self):
            return self.legal

    policy = torchtpa.from_sb3(contrib.MaskablePPO("MlpPolicy", ByMethod(), seed=0))
    assert len(torchtpa.evaluate(policy, ByMethod, episodes=3).returns) == 3
    with pytest.raises(torchtpa.InputError, match="Pass mask="):
        policy.act([0, 0])


def test_frames_that_were_stacked_after_normalising_are_refused_in_words():
    envs = VecFrameStack(VecNormalize(make_vec_env("Pendulum-v1")), 2)
    with pytest.raises(torchtpa.InputError, match="a wrapper that cannot be carried over"):
        torchtpa.from_sb3(sb3.PPO("MlpPolicy", envs))
