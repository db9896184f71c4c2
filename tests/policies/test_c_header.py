"""Exported C, compiled and held to `policy.act`; and what an ONNX file says of itself."""

import json
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest
import torch
import toys
from gymnasium import spaces
from helpers import compiled, flat, random_policy

from torchtpa import InputError
from torchtpa.cli import main
from torchtpa.policies.agents import Agent
from torchtpa.policies.policy import Policy

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
BOX, MLP = toys.box(-3, 3, (3,)), Agent("mlp", (5, 9))
CASES = {
    **{f"sees {name}": (MLP, entry[0], BOX) for name, entry in toys.OBSERVATIONS.items()},
    **{f"does {name}": (Agent("linear"), BOX, entry[0]) for name, entry in toys.ACTIONS.items()},
    "relu, no bias": (Agent("mlp", (4,), "relu", False), BOX, BOX),
    "channels last": (Agent("conv", (2, 3)), toys.box(0, 255, (13, 10, 3), np.uint8), BOX),
    "stacked frames": (Agent("conv", (2,)), toys.box(0, 1, (2, 2, 7, 9)), BOX),
    "channels first": (Agent("conv", (2,), "relu"), toys.box(0, 1, (2, 7, 15)), BOX),
}


@needs_compiler
@pytest.mark.parametrize("case", CASES)
def test_the_c_policy_acts_as_the_python_one(case, tmp_path):
    policy, observations = random_policy(*CASES[case])
    library = compiled(policy.export(tmp_path / "policy.h"))
    for observation in observations:
        expected = flat(policy.action_space, policy.act(observation))
        given, found = flat(policy.observation_space, observation), np.full_like(expected, np.nan)
        library.policy_act(given.ctypes, found.ctypes)
        np.testing.assert_allclose(found, expected, 1e-4, 1e-4)


@needs_compiler
def test_the_c_policy_keeps_to_a_mask(tmp_path):
    policy, observations = random_policy(MLP, BOX, spaces.MultiDiscrete([3, 2]))
    policy.masked = True
    library, found = compiled(policy.export(tmp_path / "policy.h")), np.zeros(2, np.float32)
    masks = np.random.default_rng(0).integers(2, size=(40, 5), dtype=np.uint8)
    for observation, mask in zip(observations, masks, strict=True):
        library.policy_act_masked(observation.ctypes, mask.ctypes, found.ctypes)
        assert found.tolist() == policy.act(observation, mask).tolist()


@needs_compiler
@pytest.mark.parametrize(
    "name", ["*/ int evil; /*", "a\n#error evil", "*??/\n/ evil", "é\\", "{a}"]
)
def test_a_tasks_name_stays_a_comment(name, tmp_path):
    policy, _ = random_policy(MLP, spaces.Dict({name: BOX}), BOX)
    policy.task = {"env": name}
    compiled(header := policy.export(tmp_path / "policy.h"))
    assert b"evil" not in subprocess.check_output(["cc", "-std=c99", "-E", "-P", header])


def test_the_command_writes_c_and_refuses_what_it_cannot(train, tmp_path):
    folder = train(toys.cue, max_generations=1).run_dir
    assert main(["export", str(folder), "--format", "c"]) == 0
    assert "void policy_act(const float *observation" in (folder / "policy.h").read_text()
    for agent in (Agent("recurrent", (3,)), Agent(toys.regularised)):
        with pytest.raises(InputError, match="linear, mlp and conv"):
            Policy(agent, BOX, BOX).export(tmp_path / "policy.h")
    assert not (tmp_path / "policy.h").exists()


def test_an_onnx_file_records_its_inputs_outputs_and_first_state(tmp_path):
    class Warm(toys.Elman):
        def initial_state(self):
            return torch.full((1, 3), 0.5)

    file = Policy(Agent(Warm), BOX, BOX).export(tmp_path / "policy.onnx")
    about = onnxruntime.InferenceSession(file).get_modelmeta().custom_metadata_map
    assert {key: json.loads(value) for key, value in about.items()} == {
        "inputs": ["observation", "state"],
        "outputs": ["action", "next_state"],
        "initial_state": {"state": [[0.5] * 3]},
    }


@needs_compiler
@pytest.mark.parametrize("does", [toys.box(0, 6), spaces.Discrete(3)])
def test_no_file_turns_a_nan_observation_into_a_plausible_action(tmp_path, does):
    policy, _ = random_policy(MLP, BOX, does)
    broken, found = np.float32([[0, np.nan, 0], [np.inf, 0, 0]]), np.zeros(1, np.float32)
    library = compiled(policy.export(tmp_path / "policy.h"))
    session = onnxruntime.InferenceSession(policy.export(tmp_path / "policy.onnx"))
    (exported,) = session.run(None, {"observation": broken})
    for observation, action in zip(broken, exported, strict=True):
        library.policy_act(observation.ctypes, found.ctypes)
        assert np.isnan(found[0]) and not does.contains(action)
        with pytest.raises(InputError, match="NaN or infinity"):
            policy.act(observation)


def test_a_header_states_the_bounds_and_is_refused_where_floats_are_too_coarse(tmp_path):
    thrusts = spaces.Box(0, np.float32([6, 8]))
    text = random_policy(MLP, BOX, thrusts)[0].export(tmp_path / "policy.h").read_text()
    assert "action: Box, in action[0 to 1], from 0 to (6, 8)" in text
    far = toys.box(5.4e7, 5.4e7 + 1, (2,), np.float64)
    for sees in (far, spaces.Dict(place=far, speed=BOX)):
        with pytest.raises(InputError, match="single precision"):
            random_policy(MLP, sees, BOX)[0].export(tmp_path / "far.h")
    assert not (tmp_path / "far.h").exists()
