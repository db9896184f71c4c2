import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import RULES, devices_required, ones, read_curves, sphere
from hypothesis import given
from hypothesis import strategies as st

from torchtpa import InputError, minimize


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("x0", [[1, 2], np.float32([2, 1])[::-1], torch.ones(2)])
def test_f_and_the_result_get_the_kind_of_x0(x0, vectorized, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    dtype, seen = torch.float32 if torch.is_tensor(x0) else np.float64, []
    result = minimize(lambda x: seen.append(x) or sphere(x), x0, 0.5, vectorized=vectorized, seed=0)
    assert all(x.dtype == dtype and x.ndim == 1 + vectorized for x in seen)
    assert result.x.dtype == result.mean.dtype == dtype
    assert type(result.f) is float and result.f == float(sphere(result.x)) < 1e-10
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


@given(st.integers(1, 60), st.sampled_from(RULES))
def test_the_budget_is_used_exactly_and_the_best_point_kept(budget, rule):
    seen = []

    def f(x):
        seen.append((float(sphere(x)), x.tolist()))
        x[:] = 99
        return seen[-1][0]

    result = minimize(f, [1, 1, 1], 0.5, max_evals=budget, step_size=rule, seed=0)
    assert (len(seen), result.evaluations, result.stop_reason) == (budget, budget, "budget")
    assert (result.f, result.x.tolist()) == min(seen)


def test_target_keeps_the_users_sign():
    result = minimize(lambda x: 5 - sphere(x), [1, 1], 0.5, maximize=True, target=4.99, seed=0)
    assert result.stop_reason == "target" and 4.99 <= result.f < 5 - 1e-8


def test_a_callback_sees_each_generation_and_can_stop():
    seen = []
    result = minimize(
        sphere, [1, 1], 0.5, callback=lambda es: seen.append(es.generation) or len(seen) == 3
    )
    assert (seen, result.generations, result.stop_reason) == ([1, 2, 3], 3, "callback")


def test_restarts_double_the_population_and_escape_local_minima():
    def rastrigin(x):
        return (x**2 + 10 - 10 * torch.cos(2 * math.pi * x)).sum(-1)

    sizes, options = [], {"vectorized": True, "seed": 0, "target": 1e-6}
    assert minimize(rastrigin, 3 * ones(4), 2, **options).f > 0.9
    result = minimize(
        rastrigin,
        3 * ones(4),
        2,
        restarts=8,
        restart_strategy="ipop",
        callback=lambda es: sizes.append(es.popsize),
        **options,
    )
    assert result.stop_reason == "target" and sorted(set(sizes))[:2] == [8, 16]


def test_ctrl_c_returns_what_was_found():
    def f(x):
        if sphere(x) < 0.01:
            raise KeyboardInterrupt
        return sphere(x)

    result = minimize(f, [1, 1], 0.3, seed=0)
    assert result.stop_reason == "interrupted" and result.f < 2


def test_without_a_usable_value_the_start_comes_back():
    result = minimize(lambda x: math.nan, [1, 2], 0.5)
    assert (result.stop_reason, result.x.tolist(), result.f) == (
        "no_finite_value",
        [1, 2],
        math.inf,
    )


def test_logdir_and_progress(tmp_path, capsys):
    result = minimize(sphere, [1, 1], 0.5, max_evals=79, logdir=tmp_path, progress=True, seed=0)
    curves = read_curves(tmp_path)
    assert curves["search/sigma"][0].tolist() == list(range(7, 80, 6))
    assert curves["objective/best"][1][-1] == pytest.approx(result.f)
    assert "evaluations 79" in capsys.readouterr().err


def test_a_function_that_returns_no_number_is_explained():
    with pytest.raises(InputError, match=r"one number, but got shape \(2,\)"):
        minimize(lambda x: x, [1, 1], 0.5)


def test_no_tensor_lacks_its_device():
    with devices_required():
        assert minimize(sphere, [1, 1], 0.5, max_evals=200, seed=0).f < 0.1


def test_the_optimizer_loads_neither_gymnasium_nor_tensorboard():
    code = """
import sys, torchtpa
torchtpa.minimize(lambda x: x @ x, [1, 1], 1, max_evals=20)
torchtpa.optimize_module, torchtpa.Optimizer
assert not {"gymnasium", "tensorboard", "rich"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
