"""What a run tells its user: curves, descriptions, notices and progress."""

import re
import time
import warnings

import numpy as np
import pytest
import toys
from helpers import read_curves
from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.compat.proto.event_pb2 import Event

import torchtpa
from torchtpa.training.callbacks import console


def test_the_curves_at_a_glance_leave_out_short_episodes_and_end_at_the_result(train):
    result = train("Pendulum-v1", horizon=50, horizon_doubling=2000, max_generations=8)
    curves, history = read_curves(result.run_dir), result.history
    assert len(set(history["episode/length"])) > 2
    assert set(curves["at a glance/4 steps of an episode"][1]) == {200}
    assert np.isnan(history["return/whole"]).tolist() == [
        n < 200 for n in history["episode/length"]
    ]
    assert curves["at a glance/1 return"][1][-1] == pytest.approx(result.eval_return)

    longer = train(resume=result.run_dir, max_generations=12)
    steps, returns = read_curves(result.run_dir)["at a glance/1 return"]
    assert result.env_steps + 1 not in steps and returns[-1] == pytest.approx(longer.eval_return)


def test_every_tag_has_a_description(train, tmp_path):
    torchtpa.minimize(np.sum, [1.0, 1.0], 1, max_evals=50, noisy=True, logdir=tmp_path / "search")
    runs = [
        train(toys.drift, max_generations=3, **s) for s in ({"cvar": 0.5}, {"fitness": "segment"})
    ]
    for folder in (tmp_path / "search", *(run.run_dir for run in runs)):
        reader = EventAccumulator(str(folder)).Reload()
        about = [reader.SummaryMetadata(tag) for tag in reader.Tags()["tensors"]]
        shown = [one for one in about if one.plugin_data.plugin_name in ("scalars", "text")]
        assert len(shown) > 5 and all(one.summary_description for one in shown)
        # The fast loader keeps a scalar's metadata only if the file itself names its class.
        (file,) = folder.glob("events.*")
        events = map(Event.FromString, RawEventFileLoader(str(file)).Load())
        values = [v for event in events for v in event.summary.value if v.HasField("simple_value")]
        assert {v.tag for v in values if v.metadata.data_class} == {v.tag for v in values}


@pytest.mark.parametrize(("fitness", "seconds"), [("segment", 0.002), ("episode", 0.035)])
def test_slow_building_names_reuse_envs(train, fitness, seconds):
    def make():
        time.sleep(seconds)
        return toys.drift()

    with pytest.warns(UserWarning, match="--reuse-envs"):
        train(make, max_generations=1, reuse_envs=False, fitness=fitness)
    with warnings.catch_warnings(action="error"):
        train(make, max_generations=1, reuse_envs=True, fitness=fitness)


@pytest.mark.parametrize(
    "settings",
    [{"fitness": "segment"}, {"episodes": 1}, {"workers": 2}, {"vector_env": toys.drifts}],
)
def test_a_slow_first_generation_shows_its_progress(train, settings, capsys, monkeypatch):
    monkeypatch.setattr(console, "SLOW_SECONDS", 0)
    train(toys.drift, max_generations=2, quiet=False, **settings)
    out = capsys.readouterr().out
    assert re.search(r"gen 1 is \d+% played", out) and "gen 2 is" not in out
    assert out.count("the rest of the budget takes about") == 1
