"""Which episodes are played for what, and what the run reports."""

import itertools
import json
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from helpers import final_state, plain_episode, read_curves, saved_search
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtpa import RolloutError, load_policy
from torchtpa.rollouts.runner import Runner
from torchtpa.runs.score import Score
from torchtpa.utils.parameters import Layout


@pytest.fixture
def played(monkeypatch):
    """Every batch of a run, with its outcome."""
    log, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda self, b: log.append((b, run(self, b))) or log[-1][1])
    return log


def test_cartpole_is_solved_and_the_folder_tells_the_truth(train):
    result = train("CartPole-v1", eval_episodes=100)
    assert (result.stop_reason, result.solved) == ("target", True)
    policy, env = load_policy(result.run_dir), gym.make("CartPole-v1")
    assert np.mean([plain_episode(policy, env, seed) for seed in range(10)]) >= 475
    stored = json.loads((result.run_dir / "result.json").read_text())
    for name in ("eval_return", "env_steps", "generations", "stop_reason", "solved"):
        assert stored[name] == getattr(result, name)
    curves = read_curves(result.run_dir)
    tags = "search/sigma search/alpha_s search/axis_ratio probe/plus probe/minus return/mean"
    for tag in [
        *tags.split(),
        "return/best",
        "return/worst",
        "episode/length",
        "time/steps_per_second",
    ]:
        first = tag.startswith("probe")  # which judge the step of the generation before
        assert curves[tag][0].tolist() == result.history["env_steps"][first:]
    assert curves["return/eval"][1][-1] >= 475


@pytest.mark.parametrize("rule", ["tpa", "tpa-lagged", "tpa-rank", "tpa-level"])
def test_which_seeds_the_probes_play(train, played, rule):
    result = train(toys.drift, step_size=rule, popsize=5, episodes=2, max_generations=4)
    batches = [batch for batch, _ in played if batch.training]
    tables = [batch.seeds.reshape(-1, 2).tolist() for batch in batches]
    seeds = [table[0] for table in tables if len(table) > 2]
    expected = {
        "tpa": [[pair] * rows for pair in seeds for rows in (5, 2)],
        "tpa-lagged": [[pair] * 5 + [seeds[g - 1]] * 2 * bool(g) for g, pair in enumerate(seeds)],
        "tpa-level": [[pair] * (5 + 2 * bool(g)) for g, pair in enumerate(seeds)],
        "tpa-rank": [[pair] * 5 for pair in seeds],
    }
    assert tables == expected[rule] and len(np.unique(seeds)) == 8
    assert result.env_steps == sum(outcome.lengths.sum() for b, outcome in played if b.training)
    if rule == "tpa":  # the statistics are frozen for a generation, and move between two
        assert (batches[2].shift == batches[3].shift).all() and (
            batches[3].shift != batches[4].shift
        ).all()


def test_the_reported_episodes_are_fresh_and_evaluation_is_a_small_share(train, played):
    result = train(toys.drift, max_steps=20_000, eval_episodes=50, step_size="tpa", agent="linear")
    *earlier, (final, outcome) = played
    training = {seed for batch, _ in earlier if batch.training for seed in batch.seeds}
    choosing = {seed for batch, _ in earlier if not batch.training for seed in batch.seeds}
    assert len(training | choosing | set(final.seeds)) == len(training) + len(choosing) + 50
    assert (
        0.04 < sum(o.lengths.sum() for b, o in earlier if not b.training) / result.env_steps < 0.12
    )
    assert result.eval_return == outcome.returns.mean()
    policy = load_policy(result.run_dir)
    replayed = np.mean([plain_episode(policy, toys.drift(), seed) for seed in final.seeds])
    assert replayed == pytest.approx(result.eval_return, rel=1e-4)

    # It is a mean of the search, midway between two probes, and no candidate.
    weights = Layout.of(policy.network).flatten()
    probes = [batch.parameters for batch, _ in earlier if len(batch.parameters) == 2]
    assert any(torch.allclose(pair.mean(0), weights, atol=1e-6) for pair in probes)


def test_noise_does_not_confirm_a_target(train, played):
    def gamble():  # whatever the policy does, returns are 4 ± 1.4
        env = toys.cue()
        env.unwrapped.is_right = lambda action, cue: cue
        return env

    result = train(gamble, target=4.1, max_steps=20_000, agent="linear", eval_episodes=100)
    assert result.stop_reason == "budget"
    assert sum(o.lengths.sum() for b, o in played[:-1] if not b.training) < 0.25 * result.env_steps


def test_shaping_never_reaches_the_score(train):
    result = train(
        toys.cue, step_size="tpa", alive_bonus=5, reward_clip=0.1, target=8, max_generations=30
    )
    assert result.eval_return == 8 and read_curves(result.run_dir)["probe/plus"][1].max() < -39


@pytest.mark.parametrize(
    ("doubling", "lengths"), [(None, [2] * 5), (16, [2, 2, 4, 8, 8]), (1, [2, 8, 8, 8, 8])]
)
def test_the_horizon_cuts_training_short_and_never_the_score(train, doubling, lengths):
    def always_paid():
        return toys.cue(is_right=lambda action, cue: 1)

    result = train(
        always_paid,
        step_size="tpa",
        horizon=2,
        horizon_doubling=doubling,
        popsize=2,
        max_generations=5,
    )
    assert read_curves(result.run_dir)["episode/length"][1].tolist() == lengths
    assert result.env_steps == 4 * sum(lengths) and result.eval_return == 8


def test_config_toml_repeats_the_run(train):
    first = train(
        "Pendulum-v1",
        env_kwargs={"render_mode": None},
        hidden=2,
        sigma=0.3,
        max_episode_steps=9,
        max_generations=3,
        seed=4,
    )
    again = train(config=first.run_dir / "config.toml")
    assert torch.equal(final_state(again.run_dir), final_state(first.run_dir))
    other = train(config=first.run_dir / "config.toml", seed=5)
    assert not torch.equal(final_state(other.run_dir), final_state(first.run_dir))


def test_text_hparams_and_info_reach_tensorboard(train):
    def make(note):
        return toys.drift()

    result = train(make, env_kwargs={"note": "```\n<b>x</b>"}, max_generations=2)
    events = EventAccumulator(str(result.run_dir)).Reload()
    text = events.Tensors("settings/text_summary")[0].tensor_proto.string_val[0].decode()
    assert "<b>x</b>" in text and all(line.startswith("    ") for line in text.splitlines())
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")
    assert {tag for tag in events.Tags()["scalars"] if "info" in tag} == {
        "info/time",
        "info/nested/x",
    }


def test_nan_ranks_last_and_warns_once(train):
    def cliff(env):
        if env.x[1] > 2.5:
            env.x = env.x * math.nan

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = train(lambda: toys.drift(on_step=cliff), sigma=0.5, max_generations=60)
    assert len([w for w in caught if "NaN" in str(w.message)]) == 1
    assert result.eval_return > -8 and final_state(result.run_dir).isfinite().all()


def test_nothing_but_nan_ends_the_run(train):
    with pytest.warns(UserWarning, match="NaN"):
        result = train(lambda: toys.drift(on_step=lambda env: setattr(env, "reward", math.nan)))
    assert (result.stop_reason, result.eval_return, result.generations) == (
        "no_finite_value",
        None,
        10,
    )
    assert train(toys.drift, resume=result.run_dir, max_generations=15).generations == 15


def test_an_exception_names_its_episode_and_leaves_a_checkpoint(train, tmp_path):
    seeds = []

    def fail(env):
        seeds.append(env.seed)
        if len(seeds) == 5000:
            raise KeyError("boom")

    with pytest.raises(RolloutError) as raised:
        train(lambda: toys.drift(on_step=fail), out=tmp_path / "a", max_generations=4)
    generation = saved_search(tmp_path / "a")["generation"] + 1
    assert generation > 1 and isinstance(raised.value.__cause__, KeyError)
    assert f"<lambda> failed in generation {generation}, on episode seed {seeds[-1]}" in str(
        raised.value
    )
    train(toys.drift, resume=tmp_path / "a")
    assert torch.equal(
        final_state(tmp_path / "a"), final_state(train(toys.drift, max_generations=4).run_dir)
    )


@pytest.mark.parametrize(("episodes", "t"), [(2, 12.706), (4, 3.182), (10, 2.262), (100, 1.984)])
def test_the_interval_uses_students_t(episodes, t):
    score = Score.of(np.arange(episodes, dtype=float))
    assert (score.interval()[1] - score.mean) / score.error == pytest.approx(t, rel=2e-3)


def test_a_failed_confirmation_does_not_bar_the_next_for_long(train):
    built = []

    def make():  # perfect whatever the policy does, but for a bad spell late in the first attempt
        built.append(None)
        unlucky = 60 < len(built) < 100
        return toys.cue(is_right=lambda action, cue: not unlucky, steps=2)

    result = train(make, target=2, popsize=2, eval_episodes=100, reuse_envs=False)
    assert result.stop_reason == "target" and 1 < result.generations < 20


@pytest.mark.parametrize("rule", ["tpa", "tpa-lagged"])
def test_episodes_double_when_noise_hides_progress_only_up_to_a_given_limit(train, played, rule):
    def gamble():
        return toys.cue(is_right=lambda action, cue: cue, steps=2)

    def counts(**settings):
        played.clear()
        train(gamble, popsize=3, agent="linear", step_size=rule, max_generations=150, **settings)
        return [len(batch.seeds) // len(batch.parameters) for batch, _ in played if batch.training]

    grown = counts(max_episodes=4)
    assert grown == sorted(grown) and set(grown) == {1, 2, 4} and grown[19] == 1
    assert set(counts()) == {1}


@pytest.mark.parametrize(("settings", "window"), [({}, 10), ({"stall_generations": 4}, 4)])
def test_a_stall_takes_two_windows_to_show(train, played, settings, window):
    clock = itertools.count()

    def ever_worse():
        return gym.wrappers.TransformReward(toys.cue(steps=2), lambda _: -next(clock))

    train(
        ever_worse,
        popsize=3,
        agent="linear",
        step_size="tpa-lagged",
        max_episodes=2,
        max_generations=2 * window + 1,
        **settings,
    )
    counts = [len(batch.seeds) // len(batch.parameters) for batch, _ in played if batch.training]
    assert counts == [1] * 2 * window + [2]
