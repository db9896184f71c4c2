"""What earlier releases stored. The fixtures were written by them, and are never made again."""

import shutil
import tomllib
from functools import partial

import numpy as np
import pytest
import torch
from helpers import ROOT, checkpoint, ones, saved_search, sphere

import torchtpa
from torchtpa.compat import FORMAT
from torchtpa.settings.schema import EPISODE_SETTINGS, SEGMENT_SETTINGS, SHARED_SEARCH_SETTINGS

FIXTURES = ROOT / "tests" / "fixtures"
RUNS = sorted(file.parent.name for file in FIXTURES.glob("*/checkpoint.pt"))
# Today's rules have no use for these, or give them another form.
RETIRED = {"rival_sigma", "rival_hidden", "max_popsize", "segment_hidden"}


def search_that_goes_on(stored):
    """A search that was paused for a rival of its own kind goes on, and otherwise the latest."""
    paused = stored.get("paused") or stored.get("parked")
    return paused if paused and "optimizer" in paused and "optimizer" in stored else stored


@pytest.mark.filterwarnings("ignore:This run goes on")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_arrives_whole_and_goes_on(train, tmp_path, name):
    folder, before = shutil.copytree(FIXTURES / name, tmp_path / "run"), checkpoint(FIXTURES / name)
    generation, limits = before["search"]["generation"], {"max_steps": 1e7, "eval_episodes": 1}
    train(resume=folder, max_generations=generation, **limits)
    after, old, new = (
        checkpoint(folder),
        search_that_goes_on(before["search"]),
        saved_search(folder),
    )
    assert (after["format_version"], after["torchtpa_version"]) == (FORMAT, torchtpa.__version__)
    assert (new["generation"], new["env_steps"]) == (generation, before["search"]["env_steps"])
    assert_equal = partial(torch.testing.assert_close, rtol=0, atol=0)
    for part in ("count", "mean", "squares"):
        assert_equal(new["moments"][part], old["moments"][part])
    if "optimizer" in old:
        for part in ("mean", "sigma", "model", "path", "generator"):
            assert_equal(new["optimizer"][part], old["optimizer"][part])
    else:
        assert new["baseline"].pop("width") == (128 if "wide" in name else 64)
        for part in ("mean", "average", "baseline"):
            assert_equal(new[part], old[part])

    excused = RETIRED | {"max_generations", *limits}
    if before["settings"].get("fitness") == "auto":  # It now has the settings of one search.
        excused |= {
            "fitness",
            *(SEGMENT_SETTINGS if "optimizer" in old else SHARED_SEARCH_SETTINGS),
        }
    if before["settings"].get("fitness") == "segment":
        excused |= set(EPISODE_SETTINGS)
    for setting, value in before["settings"].items():
        if setting not in excused and value not in ("auto", "off", "all"):
            assert after["settings"][setting] == value, setting

    result = train(resume=folder, max_generations=generation + 3, target="inf")
    assert result.generations == generation + 3
    assert saved_search(folder)["moments"]["count"] > old["moments"]["count"]


@pytest.mark.parametrize("name", ["format-1", "format-1-pendulum", "format-2-trial", *RUNS[-3:]])
def test_a_config_starts_its_run_again(train, name):
    file = FIXTURES / name / "config.toml"
    stored = tomllib.loads(file.read_text())
    result = train(config=file, max_generations=1, eval_episodes=1)
    now = tomllib.loads((result.run_dir / "config.toml").read_text())
    for setting in ("env", "env_kwargs", "agent", "hidden", "seed", "max_steps"):
        assert now[setting] == stored[setting]
    assert now["fitness"] == "segment" or now["step_size"] == stored["step_size"]
    assert now["fitness"] == stored.get("fitness", "episode")
    assert now["fitness"] == "auto" or now["sigma"] == stored["sigma"]


@pytest.mark.filterwarnings("ignore:This run goes on")
def test_curves_that_only_event_files_hold_arrive_in_the_table(train, tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2-trial", tmp_path / "run")
    history = train(resume=folder, max_generations=12).history
    assert history["generation"] == list(range(1, 13))
    assert history["search/sigma"][0] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("format-3-segments", -470.3),
        ("format-4-episodes", -89.85),
        ("format-4-segments", -1067.68),  # under its own env_kwargs
        ("format-4-trial", -1286.75),
    ],
)
def test_a_policy_earns_what_it_did(name, mean):
    assert torchtpa.evaluate(FIXTURES / name, episodes=20).mean == pytest.approx(mean, rel=0.02)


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
    assert calls[1].tolist() != [0, 0]  # The first call checks the best point.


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
def test_a_search_keeps_its_best_value_and_goes_on(tmp_path, name, options, evaluations):
    def rastrigin(x):
        return (x**2 - 10 * np.cos(2 * np.pi * x)).sum()

    file = shutil.copytree(FIXTURES / name, tmp_path / "run") / "search.pt"
    _, stored_best, _ = torch.load(file, weights_only=True)["best"]
    for most in (3100, None):  # the second time, from a file that this release wrote
        result = torchtpa.minimize(
            rastrigin, [3.0, 3.0], 1.0, seed=0, max_evals=most, checkpoint=file, **options
        )
    assert result.f == rastrigin(result.x) <= stored_best
    assert result.evaluations == pytest.approx(evaluations, rel=0.02)  # processors round apart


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
    assert (len(calls), result.evaluations) == (31, 60)
    assert result.x == {"rate": pytest.approx(0.01), "depth": 3, "kind": "b"}


def layer_and_inputs():
    torch.manual_seed(0)
    return torch.nn.Linear(30, 20), torch.randn(200, 30)


def normed_layer_and_inputs():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(30, 20), torch.nn.LayerNorm(20)), torch.randn(
        200, 30
    )


@pytest.mark.parametrize(
    ("name", "make", "reduce", "noisy"),
    [
        ("format-3-module", layer_and_inputs, torch.mean, True),
        ("format-4-whitened", normed_layer_and_inputs, torch.mean, True),
        ("format-4-layerwise", normed_layer_and_inputs, partial(torch.mean, dim=1), False),
    ],
)
def test_a_modules_search_arrives_and_goes_on(tmp_path, name, make, reduce, noisy):
    file = shutil.copytree(FIXTURES / name, tmp_path / "run") / "search.pt"
    stored, (model, x), seen = torch.load(file, weights_only=True), make(), []
    if noisy:
        mean, generations = stored["optimizer"]["mean"], stored["optimizer"]["generation"]
    else:
        mean, generations = torch.cat([p.flatten() for p in stored["mean"]]), stored["counts"][0]
    start = torch.nn.utils.parameters_to_vector(model.parameters()).detach()

    result = torchtpa.optimize_module(
        model,
        lambda m: reduce((m(x[torch.randint(200, (64,))]) - 1).square()),
        noisy=noisy,
        max_evals=600,
        seed=0,
        checkpoint=file,
        callback=lambda es: seen.append((es.generation, es.mean)),
    )
    assert seen[0][0] == generations + 1 < result.generations
    assert (seen[0][1] - mean).norm() < (seen[0][1] - start).norm() / 2
    assert result.f < stored["counts"][2]


def test_a_layerwise_optimizer_of_format_4_arrives_and_goes_on():
    stored = torch.load(FIXTURES / "format-4-optimizer.pt", weights_only=True)
    (model, x), old = normed_layer_and_inputs(), stored["optimizer"]["search"]
    model.load_state_dict(stored["weights"])
    optimizer = torchtpa.Optimizer(model.parameters())
    optimizer.load_state_dict(stored["optimizer"])
    optimizer.step(lambda: (model(x[:64]) - 1).square().mean(1))
    new = optimizer.state_dict()["search"]
    assert new["generation"] == old["counts"][0] + 1
    assert [block["unit"] for block in new["blocks"]] == [block["unit"] for block in old["blocks"]]


def test_a_choice_of_functions_of_format_4_goes_on(tmp_path):
    file = shutil.copytree(FIXTURES / "format-4-named", tmp_path / "run") / "search.pt"
    space = {"x": torchtpa.Real(-1, 1), "f": torchtpa.Choice([abs, np.cos])}
    result = torchtpa.minimize(lambda v: v["f"](v["x"]), space, max_evals=40, checkpoint=file)
    assert result.evaluations == 40 and result.f < 0.02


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
