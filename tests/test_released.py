"""What earlier releases stored. The fixtures were written by them, and are never made again."""

import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, checkpoint, ones, sphere

import torchtpa
from torchtpa.compat import FORMAT

FIXTURES = ROOT / "tests" / "fixtures"
ON_EPISODES = [
    p for p in sorted(FIXTURES.glob("*/checkpoint.pt")) if "segments" not in p.parent.name
]


def sizes(settings):
    """Format 3 stored one layer's size, where today's has a list."""
    return [settings["segment_hidden"]] if "segment_hidden" in settings else None


def assert_same_policy(folder, released):
    found, expected = (torchtpa.load_policy(path).state_dict() for path in (folder, released))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)  # processors round apart


@pytest.mark.parametrize("name", ["format-1", "format-1-pendulum"])
def test_a_config_repeats_its_run(train, name):
    config = FIXTURES / name / "config.toml"
    assert_same_policy(train(config=config, eval_episodes=None).run_dir, FIXTURES / name)


def test_a_run_resumes_to_where_its_release_got(train, tmp_path):
    released = FIXTURES / "format-1-pendulum"  # the checkpoint is of generation 4, the rest of 8
    folder = shutil.copytree(released, tmp_path / "run")
    train(resume=folder, config=released / "config.toml")
    assert_same_policy(folder, released)
    assert_same_policy(train(config=folder / "config.toml").run_dir, released)


def test_a_run_resumes_in_the_middle_of_a_trial_with_its_history(train, tmp_path, monkeypatch):
    # That release gave a trial less time. With that limit, the run must come out as it did then.
    monkeypatch.setattr("torchtpa.training.heuristics.trials.LONGEST_SIGMA_TRIAL", 5)
    released = FIXTURES / "format-2-trial"  # the checkpoint is of generation 8, the rest of 12
    folder = shutil.copytree(released, tmp_path / "run")
    result = train(resume=folder, max_generations=12)
    assert_same_policy(folder, released)
    assert result.history["generation"] == list(range(1, 13))
    assert result.history["search/sigma"][0] == pytest.approx(0.01)
    assert_same_policy(train(config=released / "config.toml", eval_episodes=2).run_dir, released)


@pytest.mark.filterwarnings("ignore:This run goes on")
@pytest.mark.parametrize("old", ON_EPISODES, ids=lambda p: p.parent.name)
def test_a_checkpoint_opens_whole_and_is_saved_in_todays_format(train, tmp_path, old):
    folder, before = shutil.copytree(old.parent, tmp_path / "run"), checkpoint(old.parent)
    train(resume=folder, max_generations=before["search"]["generation"], eval_episodes=1)
    after = checkpoint(folder)
    assert (after["format_version"], after["torchtpa_version"]) == (FORMAT, torchtpa.__version__)
    assert f'torchtpa_version = "{torchtpa.__version__}"' in (folder / "config.toml").read_text()
    for name in ("mean", "sigma", "model", "path", "generator"):
        found, expected = (state["search"]["optimizer"][name] for state in (after, before))
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert torch.equal(after["search"]["moments"]["mean"], before["search"]["moments"]["mean"])
    assert after["settings"].pop("segment_hidden", None) == sizes(before["settings"])
    before["settings"].pop("segment_hidden", None)
    changed = {n for n, value in before["settings"].items() if after["settings"].get(n) != value}
    assert changed <= {"max_generations", "eval_episodes", "max_popsize"}  # now left out if unused


def test_a_run_with_a_dropped_heuristic_says_so_once_and_goes_on(train, tmp_path, recwarn):
    folder = shutil.copytree(FIXTURES / "format-2-walker", tmp_path / "run")
    train(resume=folder, max_generations=5)
    result = train(resume=folder, max_generations=8)
    assert [str(w.message).count("today's rules: terminal penalties") for w in recwarn] == [1]
    assert np.nanmin(result.history["probe/plus"]) < -60  # a fall costs its whole penalty


def test_injected_points_still_wait():
    es = torchtpa.CMAES(ones(3), 0.5, integers=[2])
    es.load_state_dict(torch.load(FIXTURES / "format-2-injected.pt", weights_only=True))
    assert es.ask()[0].tolist() == [0.5, 0.25, 0]


def test_a_constrained_search_goes_on(tmp_path):
    file = shutil.copytree(FIXTURES / "format-2-constrained", tmp_path / "run") / "search.pt"
    calls = []
    result = torchtpa.minimize(
        lambda x: calls.append(x) or ((x - 2) ** 2).sum(),
        [0.0, 0.0],
        0.5,
        constraints=lambda x: [x.sum() - 1],
        seed=0,
        checkpoint=file,
    )
    assert result.f == pytest.approx(4.5) and len(calls) < result.evaluations
    assert calls[0].tolist() != [0, 0]


def test_a_config_of_a_later_release_is_refused(train, tmp_path):
    (tmp_path / "config.toml").write_text("format_version = 99\nenv = 'CartPole-v1'\nnew = 1")
    with pytest.raises(torchtpa.InputError, match="format version 99.*Upgrade"):
        train(config=tmp_path / "config.toml")


@pytest.mark.parametrize(
    ("file", "start", "options"),
    [
        ("format-1-optimizers.pt", ones(3), {"bounds": (-1, 2)}),  # saved while its probes were out
        ("format-2-optimizers.pt", ones(513, torch.float32), {}),  # diagonal, as "auto" then was
    ],
)
def test_optimizers_carry_on_as_they_began(file, start, options):
    stored = torch.load(FIXTURES / file, weights_only=True)
    weights = torch.nn.Parameter(stored["weights"])
    optimizer = torchtpa.Optimizer([weights], 0.3)
    optimizer.load_state_dict(stored["optimizer"])
    for _ in range(5):
        optimizer.step(lambda: (weights * torch.arange(1, 4)).square().sum())
    torch.testing.assert_close(weights.detach(), stored["five steps later"])

    es = torchtpa.CMAES(start, 0.5, **options)
    es.load_state_dict(stored["cmaes"])
    for _ in range(5):
        es.tell(sphere(es.ask()))
    torch.testing.assert_close(es.mean, stored["five batches later"])


@pytest.mark.parametrize(
    ("name", "options", "evaluations"),
    [
        ("format-2-minimize", {"restarts": 2}, 3205),
        ("format-2-bipop", {"restarts": 3, "restart_strategy": "bipop"}, 7942),
    ],
)
def test_a_search_ends_where_its_release_did(tmp_path, name, options, evaluations):
    def rastrigin(x):
        return (x**2 - 10 * np.cos(2 * np.pi * x)).sum()

    file = shutil.copytree(FIXTURES / name, tmp_path / "run") / "search.pt"
    for most in (3100, None):  # the second time, from a file that this release wrote
        result = torchtpa.minimize(
            rastrigin, [3.0, 3.0], 1.0, seed=0, max_evals=most, checkpoint=file, **options
        )
    assert result.f == pytest.approx(-20)
    assert result.evaluations == pytest.approx(evaluations, rel=0.02)  # processors round apart


def test_a_run_on_episodes_resumes_to_where_format_3_got(train, tmp_path):
    released = FIXTURES / "format-3-episodes"  # the checkpoint is of generation 4, the policy of 8
    folder = shutil.copytree(released, tmp_path / "run")
    train(resume=folder, max_generations=8)
    assert_same_policy(folder, released)


@pytest.mark.filterwarnings("ignore:This run goes on")
@pytest.mark.parametrize("name", ["format-3-segments", "format-3-linear-segments"])
def test_a_run_on_segments_goes_on_from_its_mean_statistics_and_baseline(train, tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    before = checkpoint(folder)["search"]
    train(resume=folder, max_generations=before["generation"], max_steps=1e6)
    after = checkpoint(folder)["search"]
    for part in ("mean", "average", "moments", "baseline"):
        torch.testing.assert_close(after[part], before[part], rtol=0, atol=0)
    result = train(resume=folder, max_generations=before["generation"] + 3)
    later = checkpoint(folder)["search"]
    assert result.generations == before["generation"] + 3
    assert not torch.equal(later["mean"], before["mean"])
    assert later["moments"]["count"] > before["moments"]["count"]


def test_a_policy_of_format_3_earns_what_it_did():
    score = torchtpa.evaluate(FIXTURES / "format-3-segments", episodes=20)
    assert score.mean == pytest.approx(-470.3, rel=0.02)


def test_a_search_of_named_variables_goes_on_with_its_surrogate(tmp_path):
    file, calls = shutil.copytree(FIXTURES / "format-3-named", tmp_path / "run") / "search.pt", []

    def loss(v):
        calls.append(v)
        return (np.log10(v["rate"]) + 2) ** 2 + (v["depth"] - 3) ** 2 + (v["kind"] != "b")

    space = {
        "rate": torchtpa.Real(1e-4, 1, log=True),
        "depth": torchtpa.Integer(1, 8),
        "kind": torchtpa.Choice(["a", "b", "c"]),
    }
    result = torchtpa.minimize(loss, space, max_evals=60, seed=0, checkpoint=file)
    assert (len(calls), result.evaluations) == (30, 60)
    assert result.x == {"rate": pytest.approx(0.01), "depth": 3, "kind": "b"}


def layer_and_inputs():
    torch.manual_seed(0)
    return torch.nn.Linear(30, 20), torch.randn(200, 30)


def test_a_modules_search_ends_where_format_3_did(tmp_path):
    file = shutil.copytree(FIXTURES / "format-3-module", tmp_path / "run") / "search.pt"
    model, x = layer_and_inputs()
    result = torchtpa.optimize_module(
        model,
        lambda m: (m(x[torch.randint(200, (64,))]) - 1).square().mean(),
        noisy=True,
        max_evals=400,
        seed=0,
        checkpoint=file,
    )
    assert (result.f, result.generations) == (pytest.approx(0.96393, rel=1e-3), 12)


@torch.no_grad()
def test_a_noisy_optimizer_of_format_3_goes_on():
    stored = torch.load(FIXTURES / "format-3-optimizer.pt", weights_only=True)
    model, x = layer_and_inputs()
    model.load_state_dict(stored["weights"])
    optimizer = torchtpa.Optimizer(model.parameters(), noisy=True)
    optimizer.load_state_dict(stored["optimizer"])
    for _ in range(3):
        optimizer.step(lambda: (model(x) - 1).square().mean())
    torch.testing.assert_close(model.state_dict(), stored["three steps later"])
