"""How a search begins and ends, and what it does to the objects that it is given."""

import copy
import enum
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from torchtpa import Choice, InputError, Optimizer, Real, TorchTPAWarning, minimize, optimize_module


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when the test says so."""
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize("method", ["cma", "layerwise"])
def test_a_noisy_search_on_the_clock_keeps_time_to_compare_with_its_start(clock, method):
    model, x = nn.Linear(20, 1), torch.randn(200, 20)
    y, first = model(x).detach(), model.weight.clone()

    def loss(module):
        clock[0] += 1
        rows = torch.randint(200, (32,))
        return (module(x[rows]) - y[rows]).square().mean().item()

    result = optimize_module(model, loss, 0.3, method=method, noisy=True, max_seconds=300, seed=0)
    assert torch.equal(model.weight, first) and result.f < 1e-10 and 270 < clock[0] <= 305


@pytest.mark.parametrize("failure", [None, math.nan, "raise"])
@pytest.mark.parametrize("bounds", [None, (-10, 10)])
def test_a_search_that_starts_where_all_trials_fail_looks_elsewhere(failure, bounds):
    def f(x):
        if x[0] < 8 and failure == "raise":
            raise MemoryError
        return failure if x[0] < 8 else (x[0] - 9) ** 2 + x[1] ** 2

    result = minimize(f, [0, 0], 0.1, bounds=bounds, on_error="worst", max_evals=900, seed=0)
    assert result.f < 1e-3


def test_an_error_at_the_start_is_told_of_and_listed():
    with pytest.warns(TorchTPAWarning, match="raised at the start"):
        result = minimize(lambda x: 1 / float(x[0]) ** 2, [0], 1, max_evals=20, seed=0)
    assert [failure.x.tolist() for failure in result.errors] == [[0]]


def test_an_asynchronous_search_does_not_wait_for_its_start():
    others = threading.Semaphore(0)

    def f(v):
        if v["x"] == 0.5:
            assert all(others.acquire(timeout=30) for _ in range(5))
        others.release()
        return v["x"]

    with ThreadPoolExecutor(2) as pool:
        result = minimize(f, {"x": Real(0, 1)}, workers=pool, asynchronous=True, max_evals=20)
    assert result.evaluations == 20


Kind = enum.Enum("Kind", "A B C")


def test_a_checkpoint_notices_an_edited_function_or_option(tmp_path):
    def search(option, shift, budget):
        space = {"option": Choice([option, lambda x: 9]), "x": Real(0, 1)}
        options = {"max_evals": budget, "checkpoint": tmp_path / "s.pt", "seed": 0}
        return minimize(lambda v: v["option"](v["x"]) + shift, space, **options)

    search(lambda x: x + 1, 0, 10)
    assert search(lambda x: x + 1, 0, 12).evaluations == 12
    for edited in ((lambda x: x + 2, 0), (lambda x: x + 1, 5)):
        with pytest.raises(InputError, match="so it has changed"):
            search(*edited, 20)


def test_a_random_function_is_not_taken_for_an_edited_one_and_is_scored_afresh(tmp_path):
    generator = np.random.default_rng(0)

    def f(x):
        return 10 + sum(x**2) + generator.normal()

    minimize(f, [1.0] * 3, 0.5, max_evals=50, seed=0, checkpoint=tmp_path / "s.pt")
    for file in (tmp_path / "s.pt", None):
        result = minimize(f, [1.0] * 3, 0.5, max_evals=2000, seed=0, checkpoint=file)
        assert (
            result.f == pytest.approx(10 + sum(result.x**2), abs=1) and result.evaluations <= 2000
        )


def test_a_choices_options_are_safe_from_f_may_be_none_and_hold_no_range():
    seen = []

    def f(v):
        seen.append(copy.deepcopy(v["sizes"]))
        return 0 if v["sizes"] is None else v["sizes"]["hidden"].append(1) or v["x"]

    minimize(
        f, {"sizes": Choice([{"hidden": [8]}, None], first=None), "x": Real(0, 1)}, max_evals=30
    )
    assert seen[0] is None and {str(s) for s in seen} == {"None", "{'hidden': [8]}"}
    with pytest.raises(InputError, match="name of its own"):
        Choice([0, {"rate": Real(0, 1)}])


def test_vmap_leaves_none_of_its_tensors_in_a_module():
    class Recording(nn.Linear):
        def forward(self, x):
            self.last = super().forward(x)
            self.all.append(self.last)
            return self.last

    model = Recording(2, 1)
    model.all = []
    optimize_module(model, lambda m: m(torch.ones(2)).square().sum(), max_evals=40, seed=0)
    assert torch.isfinite(sum(copy.deepcopy(model).all) + model.last)


def test_a_long_point_of_integers_is_remembered_by_its_digest(tmp_path):
    options = {"integers": range(300), "bounds": (-1, 1), "checkpoint": tmp_path / "s.pt"}
    minimize(
        lambda x: abs(x - 1).sum(),
        np.zeros(300),
        0.5,
        max_evals=200,
        **options,
        callback=lambda es: es.generation == 3,
    )
    memory = torch.load(tmp_path / "s.pt", weights_only=True)["memory"]
    assert len(memory) > 100 and {len(entry) for entry in memory} == {3}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_vectorized_optimizer_refuses_a_module_that_candidates_cannot_reach():
    x, model = torch.randn(64, 4), torch.jit.script(nn.Linear(4, 1))
    optimizer = Optimizer(model.parameters(), vectorized=True)
    with pytest.raises(InputError, match="scripted"), torch.no_grad():
        optimizer.step(lambda: (model(x) > 0).float().mean() + model.weight.square().sum())
