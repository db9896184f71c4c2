"""What earlier releases stored. The fixtures were written by them, and are never made again."""

import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, ones, sphere

import torchtpa

FIXTURES = ROOT / "tests" / "fixtures"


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


def test_a_run_that_cut_the_fine_for_falling_goes_on_so_and_a_new_one_does_not(train, tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2-walker", tmp_path / "run")
    old = train(resume=folder, max_generations=8)
    new = train(config=folder / "config.toml", max_generations=8, eval_episodes=1)
    assert np.nanmin(old.history["return/worst"]) < -90  # it does fall
    assert np.nanmin(old.history["probe/plus"]) > -60 > np.nanmin(new.history["probe/plus"])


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


def test_a_search_ends_where_its_release_did(tmp_path):
    def rastrigin(x):
        return (x**2 - 10 * np.cos(2 * np.pi * x)).sum()

    file = shutil.copytree(FIXTURES / "format-2-minimize", tmp_path / "run") / "search.pt"
    for most in (1000, None):  # the second time, from a file that this release wrote
        result = torchtpa.minimize(
            rastrigin, [3.0, 3.0], 1.0, restarts=2, seed=0, max_evals=most, checkpoint=file
        )
    assert result.f == pytest.approx(-20)
    assert result.evaluations == pytest.approx(3205, rel=0.02)  # processors round apart
