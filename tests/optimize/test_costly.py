"""Trials that crash or drag, on workers and without."""

import itertools
import os
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import sphere

from torchtpa import Choice, InputError, Integer, Real, minimize


def fragile(x):
    if x[0] < 0.5:
        raise KeyError(f"at {x[0]:.1f}")
    return sphere(x - 1)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as pool:
        yield pool


@pytest.mark.parametrize("way", ["surrogate", "workers", "asynchronous", "noisy", None])
def test_failed_trials_rank_last_and_keep_their_errors(threads, way):
    options = {way: True} if way else {}
    options |= {"workers": threads} if way in ("workers", "asynchronous") else {}
    result = minimize(fragile, [0.0, 0.0], 1.0, on_error="worst", max_evals=500, seed=0, **options)
    assert result.f < 1e-3 and len(result.errors) > 2
    assert all(failure.error == f"KeyError: 'at {failure.x[0]:.1f}'" for failure in result.errors)


def test_by_default_an_error_raises_and_the_search_can_go_on_past_it(tmp_path):
    options = {"max_evals": 100, "seed": 0, "checkpoint": tmp_path / "a.pt"}
    with pytest.raises(KeyError, match="at") as raised:
        minimize(fragile, [2.0, 2.0], 1.0, **options)
    assert 'on_error="worst"' in raised.value.__notes__[0]
    assert minimize(fragile, [2.0, 2.0], 1.0, on_error="worst", **options).evaluations == 100


def test_errors_outlast_a_kill_in_mid_generation(tmp_path):
    count = itertools.count()

    def run(f, **more):
        return minimize(f, [0.0, 0.0], 1.0, on_error="worst", max_evals=40, seed=0, **more)

    def killed(x):
        if next(count) == 5:
            raise KeyboardInterrupt
        return fragile(x)

    assert run(killed, checkpoint=tmp_path / "a.pt").errors
    assert repr(run(fragile, checkpoint=tmp_path / "a.pt").errors) == repr(run(fragile).errors)


@pytest.mark.parametrize("options", [{"max_evals": 5}, {"restarts": 5}])
def test_a_function_that_fails_everywhere_raises_its_first_error(tmp_path, options):
    count = itertools.count()

    def broken(v):
        raise OSError(f"call {next(count)}")

    options |= {"on_error": "worst", "checkpoint": tmp_path / "a.pt"}
    with pytest.raises(OSError, match="call 0") as raised:
        minimize(broken, {"x": Real(0, 1)}, **options)
    assert len(raised.value.result.errors) == next(count) <= 41
    assert not minimize(lambda v: v["x"], {"x": Real(0, 1)}, **options | {"max_evals": 9}).errors


def test_a_worker_that_dies_or_hangs_is_replaced():
    def f(v):
        if v["fate"] == "die":
            os._exit(1)
        time.sleep(600 * (v["fate"] == "hang"))
        return v["n"]

    space = {"n": Integer(3, 4), "fate": Choice(["live", "die", "hang"])}
    result = minimize(f, space, workers=2, on_error="worst", trial_seconds=2, max_evals=9, seed=0)
    assert result.x == {"n": 3, "fate": "live"}
    causes = {(e.x["fate"], "died" in e.error, "2 seconds" in e.error) for e in result.errors}
    assert causes == {("die", True, False), ("hang", False, True)} and len(result.errors) == 4


@pytest.mark.parametrize("options", [{}, {"workers": 1}, {"workers": 1, "asynchronous": True}])
def test_max_seconds_ends_a_search_that_would_never_end(threads, options):
    calls, release = itertools.count(), threading.Event()

    def f(x):
        if options and next(calls) > 20:
            release.wait()
        time.sleep(0.01)
        return sphere(x)

    more = options | {"workers": threads} if options else {}
    result = minimize(f, np.ones(200), 0.1, max_seconds=0.5, **more)
    release.set()
    assert result.stop_reason == "budget" and result.f == sphere(result.x)


def test_noisy_workers_meet_the_numbers_that_one_process_would():
    def run(**more):
        torch.manual_seed(0)
        options = {"noisy": True, "max_evals": 60, "seed": 0} | more
        return minimize(lambda x: (x - torch.randn(3)).square().sum(), torch.ones(3), 1, **options)

    alone, together = run(), run(workers=2)
    assert torch.equal(alone.x, together.x) and alone.f == together.f


def test_an_asynchronous_search_passes_a_straggler_whose_value_still_counts(threads):
    count, release = itertools.count(), threading.Event()

    def f(x):
        number = next(count)
        if number == 299:
            release.set()
        return -1.0 if number == 2 and release.wait(60) else sphere(x)

    options = {"workers": threads, "asynchronous": True, "max_evals": 300, "seed": 0}
    result = minimize(f, np.ones(3), 0.5, **options)
    assert (result.f, result.evaluations, next(count)) == (-1, 300, 300)
    assert sphere(result.mean) < 1e-2


def test_an_asynchronous_search_resumes_restarts_and_pays_once(tmp_path, threads):
    calls = []
    space = {"a": Integer(0, 30), "b": Integer(0, 30), "c": Choice([2, 0, 1])}

    def f(v):
        calls.append(tuple(v.values()))
        return (v["a"] - 20) ** 2 + (v["b"] - 3) ** 2 + v["c"]

    options = {"workers": threads, "asynchronous": True, "checkpoint": tmp_path / "a.pt", "seed": 0}
    minimize(f, space, max_evals=25, **options)
    result = minimize(f, space, max_evals=300, **options)
    assert result.f == 0 and len(set(calls)) == len(calls) - 1 == result.evaluations == 300


class Broken(ThreadPoolExecutor):
    def submit(self, *call):
        def fail():
            raise BrokenExecutor

        return super().submit(fail)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_error": "ignore"}, "raise, worst"),
        ({"on_error": "worst", "vectorized": True}, "on_error.* and vectorized"),
        ({"on_error": "worst", "workers": Broken(1)}, "workers as a number"),
        ({"trial_seconds": 1, "workers": ThreadPoolExecutor(1)}, "your own executor"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"asynchronous": True}, "asynchronous needs workers"),
        ({"asynchronous": True, "surrogate": True}, "asynchronous and surrogate"),
        ({"asynchronous": True, "step_size": "csa"}, "step_size and asynchronous"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        minimize(sphere, [1.0, 1.0], 1, **options)
