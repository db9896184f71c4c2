"""`--first-inputs`: a search over part of the weights."""

import numpy as np
import pytest
import toys
from helpers import checkpoint, saved_search

from torchtpa import load_policy

LINEAR = {"fitness": "episode"}


def actions(policy, *observations):
    policy.reset()
    return np.array([policy.act(np.array(observation)) for observation in observations])


def first_layer(result):
    return load_policy(result.run_dir).network.layers[0].weight.detach()


@pytest.mark.parametrize("agent", ["linear", "mlp", "recurrent"])
def test_the_saved_policy_heeds_the_first_inputs_alone(train, agent):
    policy = load_policy(train(toys.drift, agent=agent, first_inputs=1, max_generations=5).run_dir)
    usual = actions(policy, [0.1, 0.0], [0.2, 0.0])
    assert np.array_equal(actions(policy, [0.1, 3.0], [0.2, -3.0]), usual)
    assert not np.array_equal(actions(policy, [0.3, 0.0], [0.2, 0.0]), usual)


def test_it_learns_what_those_inputs_allow(train):
    weights = first_layer(train(toys.drift, first_inputs=1, max_generations=40, **LINEAR))
    assert weights[0, 0] < -0.3  # it steers x[0] back towards zero


@pytest.mark.parametrize(
    ("first", "searched", "sigma"), [(1, 4, 0.4), (2, 6, 0.3266), (9, 6, 0.3266)]
)
def test_the_search_and_its_default_sigma_follow_the_inputs(train, first, searched, sigma):
    folder = train(toys.drift, first_inputs=first, max_generations=1, **LINEAR).run_dir
    assert len(saved_search(folder)["optimizer"]["mean"]) == searched
    assert checkpoint(folder)["settings"]["sigma"] == sigma


@pytest.mark.parametrize(
    ("first", "count"), [(1, "6 parameters (4 searched),"), (2, "6 parameters,")]
)
def test_the_opening_line_counts_the_whole_policy(train, capsys, first, count):
    train(toys.drift, first_inputs=first, max_generations=1, quiet=False, **LINEAR)
    assert f"policy of {count}" in capsys.readouterr().out


def test_a_policy_to_start_from_keeps_its_other_weights(train):
    whole = train(toys.drift, max_generations=5, **LINEAR)
    part = train(toys.drift, init=whole.run_dir, first_inputs=1, max_generations=3)
    train(toys.drift, resume=part.run_dir, max_generations=6)
    before, after = first_layer(whole), first_layer(part)
    assert before.all()
    assert (before == after).tolist() == [[False, True]] * 2
