import json
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import imageio.v2 as imageio
import numpy as np
import pytest
import torch
from helpers import ROOT, TOYS

from torchtpa import load_policy
from torchtpa.cli import main
from torchtpa.settings.schema import FIELDS, flag
from torchtpa.utils import text

QUICK = ["--max-generations", "2", "--eval-episodes", "3", "--workers", "1"]
SAVED = ROOT / "tests" / "fixtures" / "format-1"
REACH = f"{ROOT}/envs/reach.py:make"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")

    def call(*words):
        try:
            code = main([str(word) for word in words])
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return call


def test_train_prints_its_budget_and_a_command_to_paste(run):
    folder = "é [bold]x $(y)'"
    code, out, errors = run(
        "train", "--env", "CartPole-v1", "--max-steps", "1e6", "--out", folder, *QUICK
    )
    assert (code, errors) == (0, "") and "\x1b" not in out and "\r" not in out
    assert (
        "budget of 1,000,000 steps" in out and "Return:" in out and f"Run folder:  {folder}" in out
    )
    program, *arguments = shlex.split(out.splitlines()[-1])[1:]
    assert (Path(program).name, arguments) == ("tensorboard", ["--logdir", folder])


def test_a_terminal_gets_a_bar(run, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "━" in run("train", "--env", "CartPole-v1", "--target", "-inf", *QUICK)[1]


def test_default_folders_are_sane_and_never_shared(run, monkeypatch):
    monkeypatch.setitem(
        gym.registry, "Name/Space-v5", gym.envs.registration.EnvSpec("Name/Space-v5", "toys:cue")
    )
    assert [run("train", "--env", "toys:Name/Space-v5", *QUICK)[0] for _ in range(2)] == [0, 0]
    assert [path.name[:20] for path in Path("runs").iterdir()] == ["toys-Name-Space-v5-2"] * 2


def test_control_characters_are_spelt_out():
    assert text.printable("a\x1b[2J\né") == "a\\x1b[2J\\né"
    assert text.command_line("ls", "a\n") == "ls $'\\x61\\x0a'"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train --env Cartpol-v1", "Did you mean CartPole-v1"),
        ("train --env LunarLander-v2", "Did you mean LunarLander-v3"),
        ("train --env CartPole-v1 --sigma 0", "sigma (--sigma) must be a number above 0"),
        ("train --env CartPole-v1 --sigma -1e-3", "above 0"),
        ("train --env CartPole-v1 --popsize 1", "from 2"),
        ("train --env CartPole-v1 --popsze 3", "Did you mean --popsize"),
        ("train --env CartPole-v1 --env-kwargs {g:1}", "JSON"),
        ("train --env CartPole-v1 --config nowhere.toml", "cannot be read"),
        (
            "train --env CartPole-v1 --wrappers gymnasium.wrappers:FrameStackObservation",
            "stack_size",
        ),
        (f"train --env CartPole-v1 --out {TOYS}/x", "cannot hold a checkpoint"),
        ("train --resume nowhere", "nothing to resume"),
        ("eval nowhere", "no policy"),
        (f"eval {SAVED} --episodes 0", "from 1"),
        (f"eval {SAVED} --env Pendulum-v1", "observation space"),
        (f"play {SAVED} --video x.avi", ".gif or .mp4"),
        (f"export {SAVED} --out policy.pt", "overwrite"),
        ("plot .", "no training run"),
        pytest.param(
            "train --env CartPole-v1 --device cuda",
            "CUDA is not available",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="needs no CUDA"),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_mistake_gets_one_line(run, words, message):
    code, out, errors = run(*words.split())
    assert (code, out, errors.count("\n")) == (2, "", 1) and message in errors
    assert not list(Path().iterdir())


def test_a_missing_extra_is_named(run, monkeypatch):
    for module in [name for name in sys.modules if name.startswith("gymnasium.envs.box2d")]:
        monkeypatch.delitem(sys.modules, module)
    for module in ("Box2D", "matplotlib.figure", "onnxscript"):
        monkeypatch.setitem(sys.modules, module, None)
    assert "pip install '.[box2d]'" in run("train", "--env", "LunarLander-v3")[2]
    assert "pip install '.[onnx]'" in run("export", SAVED, "--out", "x.onnx")[2]


def test_a_fault_in_the_environment_keeps_its_traceback(run):
    code, _, errors = run(
        "train", "--env", f"{TOYS}:drift", "--env-kwargs", '{"delay": "long"}', *QUICK
    )
    assert code == 1 and "time.sleep(self.delay)" in errors
    assert "generation 1, on episode seed" in errors and "--resume" in errors


def test_help_has_every_flag_in_its_group(run):
    code, out, _ = run("train", "--help")
    assert code == 0 and all(
        flag(name) in out and f"\n{FIELDS[name]['group']}:" in out for name in FIELDS
    )


def test_eval(run):
    report = json.loads(
        run("eval", SAVED / "policy.pt", "--episodes", 5, "--max-episode-steps", 50, "--json")[1]
    )
    assert (report["mean"], report["ci95"], report["returns"]) == (50, [50, 50], [50] * 5)
    assert "95 % interval" in run("eval", SAVED, "--episodes", 2)[1]


def test_one_of_a_thing_is_singular(run):
    brief = ["--max-generations", 1, "--eval-episodes", 1, "--workers", 1]
    out = run("train", "--env", "CartPole-v1", *brief)[1]
    assert "1,000,000 steps or 1 generation or" in out and "1 generation and" in out
    assert "1 fresh episode (" in out


def test_the_way_of_a_user_with_their_own_code(run):
    agent = f"{ROOT}/agents/residual.py:make"
    own = ["--env", REACH, "--agent", agent]
    for seed in (0, 1):
        assert run("train", *own, "--seed", seed, "--out", f"all/{seed}", *QUICK)[0] == 0
    code, _, errors = run("eval", "all/0")
    assert code == 2 and "--env" in errors and "--agent" in errors
    assert (
        "Resuming after generation 2"
        in run("train", "--resume", "all/0", *own, "--max-generations", 4)[1]
    )

    report = json.loads(run("eval", "all/0", "--config", "all/0/config.toml", "--json")[1])
    assert report["ci95"][0] < report["mean"] == pytest.approx(np.mean(report["returns"]))
    shown = float(run("play", "all/0", *own)[1].split()[3])
    assert shown == pytest.approx(report["returns"][0], abs=1e-2)
    for name in ("a b.gif", "a b.mp4"):
        assert run("play", "all/0", *own, "--video", name)[0] == 0
        frames = imageio.mimread(name)
        assert len(frames) > 1 and frames[0].shape[:2] == (128, 128)

    assert run("export", "all/0", "--agent", agent, "--format", "torch")[0] == 0
    program, policy = (
        torch.export.load("all/0/policy.pt2").module(),
        load_policy("all/0", agent=agent),
    )
    position, goal = torch.tensor([[[0.5, 0.1]], [[-0.2, 0.3]]])
    expected = policy.act({"position": position[0].numpy(), "goal": goal[0].numpy()})
    np.testing.assert_allclose(program(position, goal).detach()[0], expected, atol=1e-6)

    assert run("plot", "all", "--out", "plot.svg")[0] == 0
    assert "median and quartiles of 2" in Path("plot.svg").read_text()
