"""Scoring candidates on segments: its equations, and each feature that it meets."""

import math
import os
import signal
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import CPU, TOYS, devices_required, final_state, make_runner, runner_on
from numpy.testing import assert_allclose, assert_array_equal
from torch import nn

from torchtpa import InputError, RolloutError, load_policy
from torchtpa.layerwise.adaptation import Rate
from torchtpa.policies.agents import Agent
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import SegmentBatch
from torchtpa.tasks.batched import open_batched
from torchtpa.tasks.vector import VectorAdapter, VectorTask
from torchtpa.training.methods.segments import baseline, fitness
from torchtpa.training.methods.segments import noise as noise_rules
from torchtpa.training.methods.segments.noise import OutputNoise
from torchtpa.training.methods.segments.replay import Replay, Response
from torchtpa.training.methods.segments.update import Update
from torchtpa.utils.parameters import Layout

SMALL = {"fitness": "segment", "popsize": 64}
CUE = SMALL | {"target": 7.5, "max_generations": 60, "eval_episodes": 20, "segment_hidden": 0}


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def test_a_segments_fitness_is_its_errors_and_a_fading_share_of_those_after_it():
    errors, decays = random(3, 20), 0.97 * (random(3, 20, seed=1) < 1)
    expected = []
    for row, goes_on in zip(errors.tolist(), (decays > 0).tolist(), strict=True):
        for first in range(0, 20, 4):
            total, t = sum(row[first : first + 4]), first + 3
            while t < 19 and goes_on[t]:
                t += 1
                total += (0.95 * 0.97) ** (t - first - 3) * row[t]
            expected.append(total)
    assert_allclose(fitness.segment_fitness(errors, decays, 4), expected, atol=1e-5)


def test_the_noise_follows_its_equation():
    noise, z, w = OutputNoise(3, 0.5, (0, 1)), random(50, 3).double(), random(50, seed=1).double()
    noise.update(z.float(), w.float())
    w = (w - w.mean()) / (w - w.mean()).norm()
    verdicts = sum(weight * (row**2 - 1) / 2**0.5 for weight, row in zip(w, z, strict=True))
    shares = (0.008 * verdicts).exp()
    sigma = 0.5 * math.exp(0.03 * (verdicts.sum() / 3**0.5 + noise_rules.BIAS))
    assert_allclose(noise.deviations, sigma * shares / shares.square().mean().sqrt(), rtol=1e-5)


@pytest.mark.parametrize("first", [0.05, 1.0])
def test_sigma_finds_where_its_harm_just_shows_from_either_side(first):
    noise = OutputNoise(2, first, (0.001, 2))
    for seed in range(400):
        z = random(512, 2, seed=seed)
        harm = 0.25 * (noise.deviations * z).square().sum(1)
        noise.update(z, random(512, seed=1000 + seed) - harm)
    # The harm shows by 0.5 σ² √512 standard errors.
    assert noise.sigma == pytest.approx((noise_rules.BIAS / 0.5 / 512**0.5) ** 0.5, rel=0.35)


def test_sigma_keeps_above_its_floor():
    noise, z = OutputNoise(3, 0.5, (0, 1)), random(400, 3)
    for _ in range(360):
        noise.update(z, -z.square().sum(1))
    assert noise.sigma == pytest.approx(noise_rules.FLOOR * 0.5 / 10**0.5, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Every candidate")
def test_a_generation_that_earns_nothing_widens_the_noise_and_leaves_the_mean(train):
    result = train(lambda: toys.cue(is_right=lambda action, cue: 0), max_generations=4, **SMALL)
    assert result.history["search/sigma"] == pytest.approx(0.3 * np.exp(0.06 * np.arange(1, 5)))
    assert not result.policy.network.layers[-1].weight.any()


def test_a_rare_wild_reading_does_not_blind_the_policy(train):
    class Glitching(gym.ObservationWrapper):
        def observation(self, observation):
            return observation + 9999 * (self.np_random.random() < 0.002)

    clean, dirty = (
        train(toys.drift, wrappers=wrappers, fitness="segment", max_generations=4).policy
        for wrappers in ([], [Glitching])
    )
    assert_allclose(dirty.normalizer.scale, clean.normalizer.scale, rtol=0.2)


def two_layers(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 8), nn.ReLU(), nn.Linear(8, outputs))


@torch.no_grad()
def test_replayed_mutations_find_how_outputs_respond_to_hidden_units():
    policy = Policy(Agent(two_layers), toys.box(-1, 1, (4,)), toys.box(-1, 1, (2,)))
    replay, x, wanted = Replay(policy, CPU), 2 * random(500, 4), random(500, 2, seed=1)
    response = Response(replay, 2, torch.Generator().manual_seed(0))
    _, _, outputs, units, _ = replay.watch(Layout.of(policy.network).flatten(), x)
    for _ in range(30):
        credit = response.credit(x, outputs, units, wanted)
    exact = (wanted @ policy.network[2].weight) * (units[:, :8] > 0)
    assert (credit - exact).norm() < 0.15 * exact.norm()


@torch.no_grad()
def test_a_step_moves_the_outputs_by_the_rate_and_its_probes_judge_it():
    policy = Policy(Agent(two_layers), toys.box(-1, 1, (4,)), toys.box(-np.inf, np.inf, (2,)))
    mean, x, noise = (
        Layout.of(policy.network).flatten(),
        random(400, 4),
        torch.tensor([0.5, 0.1]),
    )
    update = Update(
        policy, torch.ones_like(mean, dtype=bool), 2048, torch.Generator().manual_seed(0)
    )
    moved = update.step(update.replay.watch(mean, x), x[:, :2], noise)
    change = update.replay.outputs(moved, x) - update.replay.outputs(mean, x)
    assert float((change / noise).square().mean().sqrt()) == pytest.approx(0.2, rel=0.02)
    seen = update.replay.watch(moved, x)
    plus, minus = update.probe(seen, x[:, :2], 4)
    assert plus > 0 > minus and update.rate.value > 0.2
    for _ in range(20):
        update.probe(seen, -x[:, :2], 4)
    assert update.rate.value < 0.05


@torch.no_grad()
def test_a_step_has_its_length_when_all_episodes_of_a_wide_simulator_begin_anew_together():
    policy = Policy(Agent(two_layers), toys.box(-1, 1, (4,)), toys.box(-np.inf, np.inf, (2,)))
    mean, noise = Layout.of(policy.network).flatten(), torch.tensor([0.5, 0.5])
    episodes = random(2048, 16, 4)
    episodes[:, 0] = 0  # Each episode's last step was at rest, and the next episode is not.
    x = episodes.flatten(0, 1)
    update = Update(
        policy, torch.ones_like(mean, dtype=bool), 2048, torch.Generator().manual_seed(0)
    )
    moved = update.step(update.replay.watch(mean, x), x[:, :2], noise)
    change = update.replay.outputs(moved, x) - update.replay.outputs(mean, x)
    assert float((change / noise).square().mean().sqrt()) == pytest.approx(0.2, rel=0.1)


def test_the_baselines_gradient_is_autograds_and_it_fits_any_scale():
    value = baseline.Baseline(3, torch.Generator().manual_seed(0), width=8)
    weights, x, y = random(len(value.weights)).requires_grad_(), random(20, 3), random(20, 1)
    (baseline._forward(value._split(weights), x)[-1] - y).square().mean().div(2).backward()
    found = torch.empty_like(weights)
    baseline.backward(value._split(weights.detach()), x, y, value._split(found))
    assert_allclose(found, weights.grad, rtol=1e-4, atol=1e-5)

    for scale in (1e-6, 1e6):
        value, x = baseline.Baseline(3, torch.Generator().manual_seed(0)), random(2048, 3)
        for _ in range(10):
            value.fit(x, scale * (50 + x[:, 0].abs()))
        assert float((value(x) / scale - 50 - x[:, 0].abs()).std()) < 0.1


def test_without_a_verdict_the_rate_falls_as_one_over_the_root_of_time():
    rate = Rate(0.2, 0.25, 0.7, 40, peak=0.2)
    for _ in range(120):
        rate.adapt(0.0)
    assert rate.value == pytest.approx(0.1)


class Unusual(nn.Module):
    """A layer that is called twice, a norm, a branch that vmap cannot take, and a plain layer."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.first, self.twice = nn.Linear(inputs, 4), nn.Linear(4, 4)
        self.norm, self.last = nn.LayerNorm(4), nn.Linear(4, outputs, bias=False)
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, x):
        h = self.first(x)
        h = self.norm(h + self.twice(self.twice(h).tanh()))
        return self.last(h) * self.gain if h.sum() < 99 else x


@torch.no_grad()
def test_each_call_of_a_layer_is_replayed_even_where_vmap_cannot_go():
    policy = Policy(Agent(Unusual), toys.box(-1, 1, (2,)), toys.box(-1, 1))
    replay, x = Replay(policy, CPU), random(5, 2)
    assert [site.number for site in replay.sites] == [1, 1, 2, 1] and not replay.can_vmap
    assert [block.size for block in replay.others] == [1, 4, 4]
    _, _, outputs, units, inputs = replay.watch(Layout.of(policy.network).flatten(), x)
    assert_allclose(inputs[0], x)
    assert_allclose(units[:, :4], policy.network.first(x), atol=1e-6)
    assert_allclose(replay.mutated(x, torch.eye(13)[[12] * 5]), outputs + 1, atol=1e-6)


def play(runner, policy, batches=3, slots=4, fresh=None):
    """`fresh` makes a new runner for each batch, which must replay the running episodes."""
    running, played = None, []
    for number in range(batches):
        batch = SegmentBatch(
            parameters=random(1, Layout.of(policy.network).size, seed=number),
            mutations=random(slots, 3, sum(policy.decoder.widths), seed=number + 9),
            **policy.normalizer.moments.normalization(),
            seeds=1000 * number + np.arange(slots * 13).reshape(slots, 13),
            length=4,
            running=running,
        )
        played.append((fresh() if fresh else runner).run_segments(batch))
        running = played[-1].running_after(running)
    return played


def test_each_candidate_plays_its_own_steps_of_an_episode_that_goes_on():
    runner, policy = make_runner(toys.drift)
    played = play(runner, policy)
    env, returns, total = toys.drift(), [], 0.0
    observation, _ = env.reset(seed=13)  # the second slot's
    for number, found in enumerate(played):
        for t in range(12):
            Layout.of(policy.network).write(random(1, 6, seed=number)[0])
            policy.network.layers[0].bias.detach().add_(random(4, 3, 2, seed=number + 9)[1, t // 4])
            assert_allclose(found.obs[1, t], observation, atol=1e-6)
            observation, reward, terminated, truncated, _ = env.step(policy.act(observation))
            assert_allclose(
                [*found.next_obs[1, t], found.rewards[1, t]], [*observation, reward], atol=1e-5
            )
            assert (found.terminated[1, t], found.ended[1, t]) == (
                terminated,
                terminated or truncated,
            )
            total += reward
            if terminated or truncated:
                returns, total = [*returns, total], 0.0
                observation, _ = env.reset(seed=1000 * number + 13 + t + 1)
    told = np.array([episode[0] for found in played for episode in found.episodes])
    assert len(returns) >= 3 and all(np.abs(told - value).min() < 1e-4 for value in returns)


@pytest.mark.parametrize(
    ("env", "device"),
    [("Hopper-v5", None), ("Ant-v5", None), ("CartPole-v1", None), ("CartPole-v1", CPU)],
)
def test_batched_tasks_play_the_same_segments_and_replay_them_exactly(env, device):
    real, policy = make_runner(env, limit=17)

    def batched():
        return runner_on(open_batched(real.envs.task, device=device), 17, policy)

    ways = play(batched(), policy), play(real, policy), play(None, policy, fresh=batched)
    for found, expected, replayed in zip(*ways, strict=True):
        assert_allclose(found.obs, expected.obs, rtol=1e-3, atol=1e-3)
        assert_allclose(found.rewards, expected.rewards, rtol=1e-3, atol=1e-3)
        assert_array_equal([found.terminated, found.ended], [expected.terminated, expected.ended])
        assert_array_equal(found.next_obs, replayed.next_obs)
    assert any(found.ended.any() for found in ways[0])


@pytest.mark.parametrize("mode", [*AutoresetMode, None])
def test_a_vector_environments_own_resets_never_count_as_steps(mode):
    def make(rows):
        envs = SyncVectorEnv([toys.drift] * rows, autoreset_mode=mode or AutoresetMode.SAME_STEP)
        envs.metadata = dict(envs.metadata) if mode else {}
        return envs

    _, policy = make_runner(toys.drift)
    envs = VectorAdapter(VectorTask.named(make, {}), 4, False)
    for found in play(runner_on(envs, 10, policy), policy):
        counts = found.valid & ~found.terminated
        assert found.ended.any() and counts.mean() > 0.4
        assert_allclose(-np.abs(found.next_obs).sum(2)[counts], found.rewards[counts], atol=1e-6)


@pytest.mark.parametrize("name", toys.ACTIONS)
def test_every_kind_of_action(train, name):
    space, is_right = toys.ACTIONS[name]
    make = partial(toys.cue, action_space=space, is_right=is_right)
    assert train(make, **CUE).stop_reason == "target"


@pytest.mark.parametrize("name", toys.OBSERVATIONS)
def test_every_kind_of_observation(train, name):
    space, observations = toys.OBSERVATIONS[name]
    make = partial(toys.cue, observation_space=space, observations=observations)
    assert train(make, **CUE).stop_reason == "target"


@pytest.mark.parametrize("agent", ["mlp", toys.regularised, Unusual])
def test_any_feed_forward_network(train, agent):
    with devices_required(), torch.random.fork_rng():
        before = torch.get_rng_state()
        assert train(toys.cue, agent=agent, **CUE).stop_reason == "target"
        assert torch.equal(torch.get_rng_state(), before)


def test_the_conv_preset(train):
    images = [toys.picture(column) for column in (1, 7)]
    make = partial(
        toys.cue, observation_space=toys.box(0, 255, (12, 12, 3), np.uint8), observations=images
    )
    assert train(make, agent="conv", hidden=2, **CUE).stop_reason == "target"


@pytest.mark.parametrize("way", ["env", "vector_env"])
def test_action_masks(train, way):
    def one():
        return toys.limited(toys.Masked(), 20)

    make = one if way == "env" else lambda rows: SyncVectorEnv([one] * rows)
    assert train(**{way: make}, **CUE | {"target": 18}).stop_reason == "target"


@pytest.mark.parametrize("backend", ["batched", "tensor"])
def test_a_reward_that_comes_later_is_learnt_through_the_baseline(train, backend):
    result = train("Pendulum-v1", fitness="segment", backend=backend, max_steps=1e5)
    assert result.eval_return > -400 and result.policy.agent["hidden"] == [64, 64]
    assert {"probe/plus", "probe/minus", "search/rate"} < result.history.keys()
    assert 0.5 < np.nanmedian(result.history["baseline/explained_variance"]) <= 1
    changes = np.diff(result.history["search/rate"])
    assert changes.min() < 0 < changes.max()  # The probes move the rate both ways.
    stored = torch.load(result.run_dir / "policy.pt", weights_only=True)["weights"]
    assert sum(map(torch.numel, stored.values())) == 4 * 64 + 65 * 64 + 65  # and so no baseline


def test_the_replayed_observations_do_not_show_the_segments_own_mutations():
    z, states = random(4000, 2), random(4000, 3, 2, seed=1)
    x = states + torch.arange(3.0)[:, None] * z[:, None]
    found = noise_rules.undisturbed(x.flatten(0, 1), z)
    assert (found - states.flatten(0, 1)).square().mean() < 0.01


class Room(gym.Env):
    """A heater that acts at once, so that too strong a feedback makes the room oscillate."""

    observation_space = gym.spaces.Box(-50, 80, (2,))
    action_space = gym.spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.inside, self.outside = self.np_random.uniform([15, -5], [25, 15])
        return np.float32([self.inside, self.outside]), {}

    def step(self, action):
        self.inside += 2 * float(action[0]) + 0.05 * (self.outside - self.inside)
        return np.float32([self.inside, self.outside]), -abs(self.inside - 21), False, False, {}


def test_feedback_does_not_grow_until_it_oscillates(train):
    result = train(lambda: gym.wrappers.TimeLimit(Room(), 100), fitness="segment", max_steps=1.2e5)
    evaluations = np.array(result.history["return/eval"])
    assert evaluations[np.isfinite(evaluations)][-3:].mean() > -9  # An oscillation earns about -17.


def test_the_scale_of_the_rewards_does_not_matter(train):
    def scaled(factor):
        wrapper = {"class": gym.wrappers.TransformReward, "func": lambda reward: factor * reward}
        return train(
            toys.drift, wrappers=[wrapper], max_generations=4, **SMALL
        ).policy.network.state_dict()

    torch.testing.assert_close(scaled(2.0**-20), scaled(2.0**20))


def test_workers_and_resuming_change_nothing(train):
    env, settings = f"{TOYS}:drift", SMALL | {"max_episode_steps": 40}
    whole = train(env, max_generations=9, **settings)
    part = train(env, max_generations=4, workers=2, **settings)
    train(env, resume=part.run_dir, max_generations=6)
    result = train(env, resume=part.run_dir, max_generations=9, workers=1)
    assert torch.equal(final_state(part.run_dir), final_state(whole.run_dir))
    assert result.history["env_steps"] == whole.history["env_steps"]
    repeated = train(config=whole.run_dir / "config.toml")
    assert torch.equal(final_state(repeated.run_dir), final_state(whole.run_dir))


def test_a_killed_worker_changes_nothing(train, tmp_path):
    def kill_one(progress):
        if progress.generation == 3:
            os.kill(int(next((tmp_path / "pids").iterdir()).name), signal.SIGKILL)

    (tmp_path / "pids").mkdir()
    make, settings = partial(toys.reporting_pids, tmp_path / "pids"), SMALL | {"max_generations": 6}
    with pytest.warns(UserWarning, match="A worker died"):
        spread = train(make, workers=2, callback=kill_one, **settings)
    assert torch.equal(final_state(spread.run_dir), final_state(train(make, **settings).run_dir))


def test_one_copy_at_a_time(train):
    live = set()

    class Single(toys.Cue):
        def reset(self, **options):
            live.add(self)
            assert len(live) == 1
            return super().reset(**options)

        def close(self):
            live.discard(self)

    assert train(lambda: toys.limited(Single()), copies=1, **CUE).stop_reason == "target"


def test_nan_ranks_last_and_an_exception_names_its_episode(train):
    def spoil(env):
        env.reward = math.nan if env.x[1] > 2.5 else env.reward

    with pytest.warns(UserWarning, match="NaN"):
        result = train(partial(toys.drift, on_step=spoil), max_generations=60, **SMALL)
    assert result.eval_return > -7 and final_state(result.run_dir).isfinite().all()

    with pytest.warns(UserWarning, match="NaN"):
        never = partial(toys.drift, on_step=lambda env: setattr(env, "reward", math.inf))
        assert train(never, **SMALL).stop_reason == "no_finite_value"

    def fail(env):
        if toys.in_training(env) and env.x[1] > 1.5:
            raise OSError(f"at {env.seed}")

    with pytest.raises(RolloutError, match=r"episode seed (\d+): OSError: at \1"):
        train(partial(toys.drift, on_step=fail), **SMALL)


def test_init_first_inputs_and_raw_observations(train):
    first = train(toys.drift, fitness="episode", max_generations=2)
    second = train(toys.drift, init=first.run_dir, max_generations=60, eval_episodes=50, **SMALL)
    assert second.eval_return > -7 > -10 > first.eval_return and second.history["search/sigma"][
        0
    ] == pytest.approx(0.2)
    raw = train(toys.drift, first_inputs=1, normalize="off", max_generations=20, **SMALL)
    policy = load_policy(raw.run_dir)
    assert policy.normalizer.moments.is_raw and not policy.network.layers[0].weight[:, 1].any()
    assert policy.act(np.array([1.0, 0]))[0] < 0 < policy.act(np.array([-1.0, 0]))[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"agent": "recurrent"}, "recurrent policy"),
        ({"agent": toys.Lstm}, "recurrent policy"),
        ({"episodes": 2}, "--episodes is for whole episodes"),
        ({"step_size": "csa"}, "--step-size is for whole episodes"),
        ({"patience": 5}, "--patience is for whole episodes"),
        ({"hidden": 4, "segment_hidden": 4}, "--segment-hidden is for the linear"),
    ],
)
def test_what_cannot_work_is_refused_by_name(train, settings, message):
    with pytest.raises(InputError, match=message):
        train(toys.drift, fitness="segment", **settings)
