import gymnasium as gym
import pytest
import toys
from gymnasium import spaces
from helpers import ROOT

from torchtpa import InputError
from torchtpa.cmaes.rules import RULES
from torchtpa.settings import layers
from torchtpa.settings.schema import Settings, export_settings, read_settings
from torchtpa.settings.toml_files import format_toml, read_toml

TASKS = sorted(path.stem for path in ROOT.glob("envs/*.toml"))


def resolved(**keywords):
    said = layers.explicit_layers(keywords)
    name = layers.merge(*said)["env"]
    spec = gym.registry.get(name) or gym.envs.registration.EnvSpec(
        "Task-v0" if name == "Task-v0" else "Other-v0", "gymnasium.envs:Task", max_episode_steps=9
    )
    return layers.new_run_settings(said, spec)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "réglages 1.toml"


@pytest.fixture
def preset(tmp_path, monkeypatch):
    (tmp_path / "envs").mkdir()
    (tmp_path / "envs" / "Task-v0.toml").write_text(
        "fitness='episode'\nagent='mlp'\nhidden=[3]\nsigma=7\npopsize=5\nepisodes=6\n"
        "max_episode_steps=9"
    )
    (tmp_path / "agents").symlink_to(ROOT / "agents")
    monkeypatch.setattr(layers, "PRESET_ROOT", tmp_path)


def test_flags_beat_config_beats_preset_beats_defaults(file, preset):
    file.write_text("popsize = 8\nepisodes = 9")
    s = resolved(env="Task-v0", config=file, episodes=10)
    assert (s.episodes, s.popsize, s.sigma, s.hidden, s.seed) == (10, 8, 7, (3,), 0)
    assert resolved(env="Task-v0", no_preset=True).agent == "linear"


def test_another_agent_brings_its_own_sigma_and_sizes(file, preset):
    s = resolved(env="Task-v0", agent="linear")
    assert (s.hidden, s.sigma, s.popsize) == ((), None, 5)
    assert resolved(env="Other-v0", hidden=4).agent == "mlp"
    file.write_text("agent = 'recurrent'\nhidden = [2]")
    s = resolved(env="Task-v0", agent=file)
    assert (s.agent, s.hidden) == ("recurrent", (2,))


@pytest.mark.parametrize("task", TASKS)
def test_each_task_preset_applies_and_uses_tpa(task):
    assert resolved(env=task).step_size.startswith("tpa")
    stored = read_toml(ROOT / "envs" / f"{task}.toml")
    assert stored.pop("max_episode_steps") == gym.spec(task).max_episode_steps
    assert stored and stored.items() <= vars(resolved(env=task)).items()


@pytest.mark.parametrize("task", TASKS)
def test_what_a_preset_chose_for_a_setting_lapses_with_it(task):
    assert resolved(env=task, sigma=1e-9).sigma_limits is None
    assert resolved(env=task, popsize=500).max_popsize is None
    assert resolved(env=task, agent=toys.Elman).first_inputs is None


def test_a_setting_of_the_2008_rule_selects_it():
    assert resolved(env="Task-v0").step_size == "tpa-level"
    assert resolved(env="Task-v0", beta=0.02).step_size == "tpa"


def test_a_flag_changes_one_argument_of_the_environment_and_keeps_the_rest(file):
    file.write_text("env = 'A-v0'\nenv_kwargs = { a = 1, b = 2 }")
    assert resolved(config=file, env_kwargs={"b": 3}).env_kwargs == {"a": 1, "b": 3}
    assert resolved(config=file, env="B-v0", env_kwargs={"b": 3}).env_kwargs == {"b": 3}


def test_a_runs_limit_and_target_stay_with_its_task(file):
    file.write_text("format_version = 2\nenv = 'A-v0'\nmax_episode_steps = 9\ntarget = 5")
    assert resolved(config=file, env="B-v0").max_episode_steps is None
    assert resolved(config=file, env_kwargs={"g": 1}).target is None
    assert resolved(config=file, max_episode_steps=9, seed=1).target == 5


@pytest.mark.parametrize("agent", ["linear", "mlp"])
@pytest.mark.parametrize(("limits", "sigma"), [([0.001, 0.002], 0.002), ([5, "inf"], 5)])
def test_a_sigma_that_the_user_did_not_choose_starts_within_their_limits(
    train, agent, limits, sigma
):
    result = train(toys.drift, agent=agent, sigma_limits=limits, max_generations=1)
    assert read_toml(result.run_dir / "config.toml")["sigma"] == sigma


@pytest.mark.parametrize("agent", ["linear", "mlp"])
@pytest.mark.parametrize(
    ("limits", "sigma"), [([1, 2], 3), ([2, 1], None), ([0, 0], None), (["inf", "inf"], None)]
)
def test_limits_that_hold_no_sigma_are_refused(train, agent, limits, sigma):
    with pytest.raises(InputError, match="low <= sigma <= high"):
        train(toys.drift, agent=agent, sigma=sigma, sigma_limits=limits)


def test_a_stored_config_takes_nothing_from_a_later_preset(file, preset, tmp_path):
    (tmp_path / "envs" / "CartPole-v1.toml").write_text(
        "max_episode_steps = 500\nhorizon = 9\nreward_clip = 1"
    )
    stored = ROOT / "tests" / "fixtures" / "format-1" / "config.toml"
    assert resolved(config=stored) == Settings(**read_toml(stored), config=str(stored))
    file.write_text("env = 'CartPole-v1'")
    assert resolved(config=file).horizon == 9


@pytest.mark.parametrize("rule", RULES)
def test_the_flag_offers_every_rule(rule):
    assert read_settings({"step_size": rule}) == {"step_size": rule}


@pytest.mark.parametrize("typed", ["1e6", "1_000_000", "1000000.0", " 1E+6 ", 1e6])
def test_whole_numbers_as_people_type_them(typed):
    steps = read_settings({"max-steps": typed})["max_steps"]
    assert steps == 10**6 and type(steps) is int


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(file, encoding, newline):
    file.write_bytes(f'# σ{newline}max_steps = 1e6{newline}out = "é"{newline}'.encode(encoding))
    assert read_toml(file) == {"max_steps": 10**6, "out": "é"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"popsze = 3", "no setting 'popsze'. Did you mean popsize"),
        (b"[search]\nsigma = 1", r"remove the line \[search\]"),
        (b"popsize = 1", "popsize must be a whole number from 2 to 10,000,000, not 1"),
        (b"popsize = 2.5", "whole number"),
        (b"popsize = true", "whole number"),
        (b"sigma = nan", "above 0"),
        (b"max-steps = 1\nmax_steps = 2", "twice"),
        ("sigma =\u00a01".encode(), r"non-breaking space \(U\+00A0\)"),
        (b"sigma = 0,1", "not valid TOML.*line 1"),
        (b'out = "C:\\Users"', "single quotes"),
        (b"\nout = '\xe9'", "Save it as UTF-8"),
        (b"#" * 70_000, "64 KiB"),
        (b"hidden = " + b"[" * 5000 + b"]" * 5000, "nested deeper"),
        (b"env_kwargs" + b".a" * 30_000 + b" = 1", "nested deeper"),
        (b"[env_kwargs" + b".a" * 900 + b"]", "nested deeper"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_bad_file_is_explained(file, content, message):
    file.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_toml(file)


def test_awkward_values_survive_config_toml(file):
    kwargs = {"none": None, "text": 'a"\n\\é', "list": [1, 2.5]}
    s = resolved(
        env="Other-v0", env_kwargs=kwargs, wrappers=[{"class": "a:B", "x": None}], target="inf"
    )
    file.write_text(format_toml({"format_version": 2} | export_settings(s)), "utf-8")
    assert export_settings(resolved(config=file)) == export_settings(s) | {
        "segment_hidden": [],
    }


def test_files_named_in_a_config_are_found_beside_it(file, tmp_path):
    (tmp_path / "mine.py").touch()
    file.write_text("env = 'mine.py:make'")
    assert resolved(config=file).env == f"{tmp_path.resolve()}/mine.py:make"


SHARED = toys.cue()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": None}, "Name an environment"),
        ({"env": SHARED}, "Pass a function"),
        ({"env": lambda: SHARED}, "same environment each time"),
        ({"env": lambda: 3}, "must return one gymnasium.Env"),
        ({"env": lambda size: None}, "missing a required argument: 'size'"),
        (
            {"env": lambda: toys.cue(observation_space=spaces.Dict(a=spaces.Text(3)))},
            "observation.a space is a Text",
        ),
        (
            {"env": lambda: toys.cue(action_space=spaces.Sequence(toys.box(0, 1)))},
            "action space is a Sequence",
        ),
        ({"env": "missing.py:make"}, "no file"),
        ({"env": f"{ROOT}/envs/reach.py:mak"}, "Did you mean make"),
        ({"env": "no_such_module:Env-v0"}, "cannot be imported"),
        ({"env": "CartPole-v1", "env_kwargs": {"gravty": 1}}, "gravty.*--env-kwargs"),
        ({"agent": "mpl"}, "Did you mean mlp"),
        ({"agent": "conv"}, "needs images"),
        ({"agent": "linear", "hidden": 3}, "--hidden is for"),
        ({"agent": lambda inputs, outputs: toys.Elman(inputs, 7)}, "gives 7 outputs"),
        ({"agent": lambda inputs, outputs: toys.regularised(9, 2)}, "from 1 inputs to 2 outputs"),
        ({"hidden": [10**6, 10**6]}, "GB of memory"),
        ({"hidden": [600, 600], "covariance": "full"}, "diagonal"),
        ({"popsize": 10**7, "episodes": 10**6}, "GB of memory"),
        ({"beta": 0.2, "alpha": 0.1}, "below alpha"),
        ({"horizon": "off"}, "horizon.*must be a whole number"),
        ({"first_inputs": 1, "agent": toys.Elman}, "linear or mlp or recurrent"),
        ({"sigm": 1}, "Did you mean sigma"),
    ],
)
def test_a_bad_run_is_refused_before_anything_is_written(train, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        train(**{"env": toys.cue} | settings)
    assert not list(tmp_path.iterdir())
