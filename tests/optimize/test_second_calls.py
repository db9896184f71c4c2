"""A checkpoint or a state meets a call that is not the one which made it; and what workers get."""

import itertools
import os
import random
import subprocess
import sys
from ast import literal_eval

import numpy as np
import psutil
import pytest
import torch
from helpers import drive, ones, sphere, wait_until
from torch import nn

from torchtpa import CMAES, InputError, Tolerances, minimize, optimize_module

X = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))


def squared_error(model, x=X):
    return (model(x) - x.sum(1, keepdim=True)).square().mean()


def linear(seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Linear(4, 1)


@pytest.mark.parametrize(
    "change",
    [
        {"sigma": 2},
        {"seed": 1},
        {"popsize": 9},
        {"sigma_limits": (0, 9)},
        {"tolerances": Tolerances(f=0)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_argument_is_refused_by_name_and_the_file_stays(tmp_path, change):
    usual = {"sigma": 0.5, "seed": 0, "max_evals": 30, "checkpoint": tmp_path / "a.pt"}
    minimize(sphere, [1, 1], **usual)
    before = usual["checkpoint"].read_bytes()
    with pytest.raises(InputError, match=f"differs in {next(iter(change))}"):
        minimize(sphere, [1, 1], **usual | change)
    assert usual["checkpoint"].read_bytes() == before


def test_restarts_that_are_added_are_made(tmp_path):
    options = {"seed": 0, "restart_strategy": "ipop", "vectorized": True}
    minimize(sphere, [1, 1], 1, restarts=1, checkpoint=tmp_path / "a.pt", **options)
    resumed = minimize(sphere, [1, 1], 1, restarts=2, checkpoint=tmp_path / "a.pt", **options)
    assert resumed.evaluations == minimize(sphere, [1, 1], 1, restarts=2, **options).evaluations


@pytest.mark.parametrize("options", [{}, {"subspace": 3}, {"noisy": True}])
def test_a_checkpoint_never_replaces_better_weights(tmp_path, options):
    options = options | {"checkpoint": tmp_path / "a.pt", "seed": 0}
    optimize_module(model := linear(), squared_error, max_evals=100, **options)
    optimize_module(model, squared_error, max_evals=150, **options)  # with its own result
    nn.init.constant_((worse := linear()).weight, -9)
    optimize_module(worse, squared_error, max_evals=200, **options)  # and with a new module

    calls, tuned = itertools.count(), model.weight.detach().clone()
    with pytest.raises(ZeroDivisionError):
        optimize_module(
            model, lambda m: squared_error(m) * (1 // (next(calls) < 4)), max_evals=900, **options
        )
    assert torch.equal(model.weight, tuned)

    nn.init.ones_(model.weight), nn.init.zeros_(model.bias)
    with pytest.raises(InputError, match="better than anything"):
        optimize_module(model, squared_error, max_evals=300, **options)
    assert squared_error(model) < 1e-10


def test_a_refused_state_changes_nothing():
    twins = [CMAES(ones(600), 0.3, seed=1) for _ in range(2)]
    for es in twins:
        drive(es, sphere, 3)
        es.ask()
    with pytest.raises(InputError, match="popsize"):
        twins[0].load_state_dict(
            CMAES(ones(600), 0.3, covariance="diagonal", popsize=9).state_dict()
        )
    assert torch.equal(*(drive(es, sphere, 3)[-1] for es in twins))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_callback_finds_the_mean_in_the_module_and_stops_only_by_true(vectorized):
    model = linear()

    def check(es):
        assert torch.equal(nn.utils.parameters_to_vector(model.parameters()), es.mean)
        return torch.tensor(True) if es.generation == 4 else 17

    assert (
        optimize_module(model, squared_error, vectorized=vectorized, callback=check).generations
        == 4
    )


def test_workers_have_a_limit_on_threads_and_draw_new_numbers_from_fs_generators():
    own = np.random.default_rng(0), np.random.RandomState(0), random.Random(0), torch.Generator()

    def f(x):
        draws = (
            *(generator.random() for generator in own[:3]),
            torch.rand(1, generator=own[3]).item(),
        )
        raise LookupError(int(os.environ["OMP_NUM_THREADS"]), *draws)

    def some_fail(x):
        return f(x) if x.any() else 0

    result = minimize(some_fail, [0, 0], 1, workers=2, max_evals=7, on_error="worst")
    threads, *draws = zip(
        *(literal_eval(e.error.partition(": ")[2]) for e in result.errors), strict=True
    )
    assert max(threads) <= max(1, os.cpu_count() // 2)
    assert [len(set(column)) for column in draws] == [6] * 4


def test_workers_end_with_their_parent():
    code = (
        "import torchtpa; torchtpa.minimize(sum, [0], 1, workers=2, callback=lambda es: input('?'))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        assert parent.stdout.read(1)
        workers = psutil.Process(parent.pid).children()
        parent.kill()
    assert len(workers) == 2
    wait_until(
        lambda: all(not w.is_running() or w.status() == psutil.STATUS_ZOMBIE for w in workers), 20
    )
