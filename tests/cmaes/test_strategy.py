"""Ask and tell: the contract, the invariances, the saved state and the devices."""

import io
import math
import random

import numpy as np
import pytest
import torch
from helpers import MODELS, RULES, devices_required, drive, ellipsoid, ones, rosenbrock, sphere
from hypothesis import given
from hypothesis import strategies as st

from torchtpa import CMAES, TPA, InputError
from torchtpa.cmaes import setup, state
from torchtpa.cmaes.covariances import base, diagonal, full

searches = st.builds(
    lambda rule, model, seed: {"step_size": rule, "seed": seed, **model},
    *(st.sampled_from(RULES), st.sampled_from(MODELS), st.integers(0, 1000)),
)


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip(first, second, strict=True))


@given(
    searches,
    st.sampled_from([torch.log1p, torch.sqrt, lambda f: 1e300 * f.atan(), lambda f: 1e-300 * f]),
)
def test_an_increasing_transform_changes_no_point(options, transform):
    plain = drive(CMAES(ones(4), 0.5, **options), rosenbrock, 30)
    assert same(
        plain, drive(CMAES(ones(4), 0.5, **options), lambda x: transform(rosenbrock(x)), 30)
    )


@given(searches, st.floats(-100, 100))
def test_a_shift_of_the_space_shifts_every_point(options, shift):
    plain = drive(CMAES(ones(4), 0.5, **options), ellipsoid, 30)
    moved = drive(CMAES(ones(4) + shift, 0.5, **options), lambda x: ellipsoid(x - shift), 30)
    torch.testing.assert_close(torch.cat(moved) - shift, torch.cat(plain), atol=1e-10, rtol=0)


@given(searches)
def test_maximize_mirrors_minimize_and_keeps_the_sign(options):
    down, up = CMAES(ones(3), 0.5, **options), CMAES(ones(3), 0.5, maximize=True, **options)
    assert same(drive(down, sphere, 10), drive(up, lambda x: -sphere(x), 10))
    assert up.best_f == -down.best_f < 0


@given(searches, st.integers(1, 9), st.booleans(), st.sampled_from([None, (-1, 2)]))
def test_a_saved_state_continues_bit_for_bit(options, batches, asked, bounds):
    def new(seed):  # in 40 dimensions the factor is stale in most generations
        return CMAES(ones(40, torch.float32), 0.5, bounds=bounds, **options | {"seed": seed})

    es, twin, file = new(options["seed"]), new(12345), io.BytesIO()
    drive(es, ellipsoid, batches)
    points = es.ask() if asked else None
    saved = es.state_dict()
    expected = drive(es, ellipsoid, 12)
    torch.save(saved, file)  # only now: the state must be a copy
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    if asked:
        twin.tell(ellipsoid(points))
    assert same(expected[asked:], drive(twin, ellipsoid, 12 - asked))
    assert (twin.best_f, twin.evaluations, twin.metrics()) == (
        es.best_f,
        es.evaluations,
        es.metrics(),
    )


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    es = CMAES(ones(3), 0.5, seed=0)
    points = es.ask()
    with pytest.raises(InputError, match="popsize 9"):
        es.load_state_dict(CMAES(ones(3), 0.5, popsize=9).state_dict())
    with pytest.raises(InputError, match="bounds"):
        es.load_state_dict(CMAES(ones(3), 0.5, bounds=(0, 2)).state_dict())
    damaged = CMAES(5 * ones(3), 0.1).state_dict()
    del damaged["monitor"]
    with pytest.raises(InputError, match="damaged"):
        es.load_state_dict(damaged)
    assert torch.equal(es.ask(), points)


def test_seeds_repeat_and_global_random_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, again, other, free, free_too = (
        CMAES(ones(3), 1, seed=s).ask() for s in (0, 0, 1, None, None)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other) and not torch.equal(free, free_too)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all() and before[2] == random.getstate()


@given(searches, st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64]))
def test_points_are_the_callers_and_the_best_is_one_of_them(options, dtype):
    es = CMAES(ones(37, dtype), 0.5, bounds=(-0.3, 1.1), **options)
    for _ in range(6):
        points = es.ask()
        es.ask().zero_()
        assert torch.equal(es.ask(), points) and points.dtype == es.mean.dtype == dtype
        es.tell(sphere(points.double()))
        assert float(sphere(es.best_x.double())) == pytest.approx(es.best_f, rel=1e-14)
    assert es.covariance_matrix.dtype == torch.float64


@pytest.mark.parametrize("model", MODELS)
def test_a_vector_sigma_scales_each_coordinate(model):
    scales = torch.tensor([1e-9, 1, 20], dtype=torch.float64)
    es = CMAES(0 * ones(3), scales, popsize=4000, seed=0, **model)
    assert es.sigma == 20
    torch.testing.assert_close(es.ask().std(0), scales, rtol=0.05, atol=0)
    torch.testing.assert_close(es.sigma * es.covariance_matrix.diag().sqrt(), scales)
    es.tell(sphere(es.ask() / scales))
    assert es.stop_reason is None


def test_sigma_stays_within_its_limits():
    rising, falling = (CMAES(ones(3), 0.5, sigma_limits=(0.1, 2), seed=0) for _ in range(2))
    drive(rising, lambda x: x[:, 0], 60)
    assert rising.sigma == 2
    sigmas = [falling.sigma for _ in range(100) if drive(falling, sphere, 1)]
    assert min(sigmas) == 0.1


def test_auto_chooses_the_model_by_the_dimension():
    sizes = (512, 513, 10_000, 10_001)
    kinds = [CMAES(ones(n), 1).state_dict()["settings"]["covariance"] for n in sizes]
    assert kinds == ["full by eigh", "low-rank", "low-rank", "diagonal"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": [1, -1, 1]}, "sigma must be positive"),
        ({"sigma": math.nan}, "sigma must be positive"),
        ({"sigma": [1, 1]}, "one number or 3"),
        ({"popsize": 1}, "at least 2"),
        ({"popsize": 3, "step_size": "tpa-rank"}, "at least 4"),
        ({"mean": [0, math.nan, 0]}, "entry 1 is NaN"),
        ({"mean": []}, "at least one"),
        ({"mean": torch.ones(2, 2)}, "vector"),
        ({"bounds": (1, -1)}, "low below high"),
        ({"bounds": (2, 3)}, "inside the bounds"),
        ({"sigma_limits": (1, 2)}, "sigma is 0.5"),
        ({"step_size": "tpa-lag"}, "Did you mean tpa-lagged"),
        ({"covariance": "sparse"}, "auto, full, low-rank, diagonal"),
        ({"mean": torch.ones(10**6), "covariance": "full"}, r"48,000.0 GB.*diagonal"),
        ({"popsize": 10**12}, "smaller popsize"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        CMAES(**{"mean": ones(3), "sigma": 0.5} | arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        {"alpha": 0},
        {"beta": 0.5},
        {"smoothing": 2},
        {"width": "wide"},
        {"lagged": True, "postpone_mean": True},
    ],
)
def test_a_bad_rule_is_explained(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        TPA(**arguments)


def test_a_wrong_tell_damages_nothing():
    es, twin = CMAES(ones(3), 0.5, seed=0), CMAES(ones(3), 0.5, seed=0)
    for _ in range(4):
        with pytest.raises(RuntimeError, match=r"ask\(\) first"):
            es.tell([1.0, 2.0])
        count = len(es.ask())
        for wrong in ([1.0] * (count + 1), torch.ones(count, 2), 1.0, [None] * count):
            with pytest.raises(InputError, match=f"Expected {count} values|one number"):
                es.tell(wrong)
        assert same(drive(es, sphere, 1), drive(twin, sphere, 1))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", RULES)
def test_every_tensor_is_made_on_the_means_device(rule, model):
    start = ones(4, torch.float32)
    with devices_required():
        es = CMAES(start, [1, 1, 2, 2], step_size=rule, bounds=(-5, None), seed=0, **model)
        drive(es, lambda x: sphere(x).tolist(), 5)
        es.load_state_dict(es.state_dict())
        assert es.metrics()["axis_ratio"] > 1
        assert es.covariance_matrix.device == es.best_x.device == start.device


def test_the_device_check_itself_catches_a_stray_tensor():
    with pytest.raises(AssertionError, match="no device"), devices_required():
        torch.zeros(1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", RULES)
def test_on_cuda(rule, model):
    start = torch.ones(4, device="cuda")
    with devices_required():
        es = CMAES(start, 0.5, step_size=rule, bounds=(-5, 5), seed=0, **model)
        assert drive(es, sphere, 150)[-1].is_cuda
        es.load_state_dict(es.state_dict())
    assert es.best_f < 1e-2 and es.covariance_matrix.dtype == torch.float64


@pytest.mark.parametrize("model", MODELS)
def test_on_a_device_without_float64(model, monkeypatch):
    for module in (base, diagonal, full, setup, state):
        monkeypatch.setattr(module, "precise_dtype", lambda device: torch.float32)
    es = CMAES(ones(5, torch.float32), 0.5, seed=0, **model)
    drive(es, ellipsoid)
    assert es.best_f < 1e-9 and es.covariance_matrix.dtype == torch.float32


def test_the_level_rule_grows_shrinks_and_holds_still():
    def sigma_after(start, sigma, f):
        es = CMAES(
            torch.full((10,), start).double(), sigma, step_size="tpa-level", popsize=16, seed=0
        )
        for _ in range(100):
            es.tell(f(es.ask()))
        return es.sigma / sigma

    def sphere(x):
        return x.square().sum(1)

    assert sigma_after(1e3, 1e-6, sphere) > 1e3 and sigma_after(0.0, 1, sphere) < 0.1
    generator = torch.Generator().manual_seed(0)
    assert (
        0.3
        < sigma_after(0.0, 1, lambda x: sphere(x) + 3 * torch.randn(len(x), generator=generator))
        < 1.5
    )
