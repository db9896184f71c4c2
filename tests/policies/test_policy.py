"""Spaces, statistics, the policy file and export."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
import toys
from gymnasium import spaces
from helpers import ROOT, plain_episode
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchtpa import InputError, load_policy
from torchtpa.policies.actions import ActionDecoder
from torchtpa.policies.agents import Agent
from torchtpa.policies.export import export_policy
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import describe, rebuild

FIXTURE = ROOT / "tests" / "fixtures" / "format-1"
SPACES = [
    *(entry[0] for entry in (*toys.OBSERVATIONS.values(), *toys.ACTIONS.values())),
    toys.box(-np.inf, -0.1, (2,), np.float16),
    toys.box(np.finfo(np.float32).min, np.finfo(np.float32).max),
    toys.box(-np.inf, np.inf, (1,), np.int64),
    toys.box(0, 1, (2,), bool),
    spaces.Box(np.array([0.1, -np.inf]), np.array([0.7, 3]), dtype=np.float64),
    spaces.MultiDiscrete([[2, 3], [1, 2]], np.int32),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_spaces_are_stored_exactly_and_any_output_gives_a_member(space):
    assert rebuild(describe(space)) == space and describe(rebuild(describe(space))) == describe(
        space
    )
    decoder = ActionDecoder(space)
    extremes = torch.tensor([0, 0.3, -1, 1, 1e30, -1e30, torch.inf, -torch.inf, torch.nan])
    picks = torch.randint(9, (60, sum(decoder.widths)), generator=torch.Generator().manual_seed(0))
    for action in decoder.for_env(extremes[picks]):
        assert space.contains(action) and np.isfinite(spaces.flatten(space, action)).all()


@given(st.lists(st.integers(1, 30), min_size=2, max_size=5), st.floats(-1e6, 1e6))
def test_moments_of_parts_add_up_to_those_of_the_whole(sizes, offset):
    parts = [offset + np.random.default_rng(i).normal(size=(n, 2)) for i, n in enumerate(sizes)]
    total, whole = sum(map(Moments.of, parts), Moments.empty(2)), np.concatenate(parts)
    assert_allclose(total.mean, whole.mean(0), atol=1e-9)
    assert_allclose(total.squares / total.count, whole.var(0), rtol=1e-6)


def test_a_constant_feature_keeps_its_units():
    shift, scale = Moments.of(np.array([[0.1, 0], [0.1, 4]] * 3)).shift_and_scale()
    assert_allclose([shift, scale], [[0.1, 2], [1, 0.5]])


def test_a_file_that_is_not_ours_gets_a_plain_message(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    good, file = (FIXTURE / "policy.pt").read_bytes(), tmp_path / "policy.pt"
    record = torch.load(FIXTURE / "policy.pt")
    at = good.index(record["weights"]["layers.0.weight"].numpy().tobytes())
    flipped = good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
    for content in (b"", good[:-200], flipped, pickle.dumps(Trap())):
        file.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load_policy(file)
    for stored, message in (
        (Trap(), "not a torchtpa policy"),
        (torch.nn.Linear(1, 1).state_dict(), "not a torchtpa policy"),
        (record | {"format_version": 99}, "Upgrade torchtpa"),
        (record | {"statistics": None}, "damaged"),
        (record | {"agent": record["agent"] | {"hidden": [10**6] * 2}}, "memory"),
    ):
        torch.save(stored, file)
        with pytest.raises(InputError, match=message):
            load_policy(tmp_path)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(InputError, match="no policy"):
        load_policy(tmp_path / "missing")


def test_a_users_network_is_imported_only_when_named(train, tmp_path):
    source, marker = tmp_path / "net.py", tmp_path / "imported"
    source.write_text("import torch\ndef make(i, o): return torch.nn.Linear(i, o)\n")
    result = train(toys.cue, agent=f"{source}:make", max_generations=2)
    source.write_text(source.read_text() + f"open({str(marker)!r}, 'w').close()")
    with pytest.raises(InputError, match="--agent"):
        load_policy(result.run_dir)
    assert not marker.exists()
    assert torch.equal(
        load_policy(result.run_dir, agent=f"{source}:make").network.weight,
        result.policy.network.weight,
    )
    with pytest.raises(InputError, match="do not fit"):
        load_policy(result.run_dir, agent=toys.Elman)


def test_a_policy_of_format_1_opens():
    assert plain_episode(load_policy(FIXTURE), gym.make("CartPole-v1"), seed=0) == 500


def test_a_config_of_format_1_opens(train):
    assert train(config=FIXTURE / "config.toml", max_generations=1).generations == 1


def random_policy(agent, observation_space, action_space):
    policy = Policy(agent, observation_space, action_space)
    generator = torch.Generator().manual_seed(0)
    for parameter in policy.parameters():
        parameter.data.normal_(generator=generator).mul_(0.3)
    size = spaces.flatdim(observation_space)
    policy.normalizer.set_moments(Moments.of(np.random.default_rng(0).normal(1, 2, (9, size))))
    return policy


def test_onnxruntime_gives_the_same_actions(tmp_path):
    policy = random_policy(
        Agent("mlp", [4]), toys.box(-5, 5, (3,), np.float64), toys.box(2, 6, (2,))
    )
    export_policy(policy, tmp_path / "policy.onnx", "onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    for batch in (1, 7):
        observations = np.random.default_rng(0).uniform(-5, 5, (batch, 3))
        (actions,) = session.run(["action"], {"observation": observations})
        assert_allclose(actions, [policy.act(o) for o in observations], atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "agent", "observation_space", "names"),
    [
        (
            "onnx",
            Agent("recurrent", [3]),
            toys.NESTED,
            ["observation.z.0", "observation.z.1", "observation.a", "state"],
        ),
        ("onnx", Agent("conv", [2]), toys.box(0, 255, (9, 14, 3), np.uint8), ["observation"]),
        ("torch", Agent(toys.Lstm), toys.box(0, 1), ["observation", "state.0", "state.1"]),
        ("torch", Agent(toys.Elman), spaces.MultiDiscrete([2, 3]), ["observation", "state"]),
        ("torch", Agent(toys.regularised), spaces.Discrete(3, start=2), ["observation"]),
    ],
)
def test_every_kind_of_network_exports(kind, agent, observation_space, names, tmp_path):
    policy = random_policy(agent, observation_space, copy.deepcopy(toys.NESTED))
    inputs, outputs = export_policy(policy, tmp_path / "out", kind)  # which checks the actions
    assert inputs == names and outputs[:3] == ["action.z.0", "action.z.1", "action.a"]


def test_a_network_that_mixes_rows_is_not_exported(tmp_path):
    class Mixing(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x - x.mean(0))

    with pytest.raises(InputError, match="other actions"):
        export_policy(
            random_policy(Agent(Mixing), toys.box(0, 1), toys.box(-1, 1)), tmp_path / "out", "torch"
        )
    assert not list(tmp_path.iterdir())


def test_one_observation_is_not_mistaken_for_a_batch_or_the_reverse():
    policy = load_policy(FIXTURE)
    with pytest.raises(ValueError, match=r"shape \(batch, 4\)"):
        policy(torch.zeros(4))
    with pytest.raises(ValueError, match="one observation"):
        policy.act(np.zeros((2, 2)))
