"""Bounds, stop reasons, and objectives that misbehave."""

import math

import pytest
import torch
from helpers import MODELS, RULES, drive, ellipsoid, ones, sphere
from hypothesis import given
from hypothesis import strategies as st

from torchtpa import CMAES, Tolerances
from torchtpa.cmaes.bounds import Box


def is_sound(es):
    finite = es.ask().isfinite().all() and es.covariance_matrix.isfinite().all()
    return finite and 0 < es.sigma < math.inf


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", RULES[:-1])
def test_every_rule_and_model_reaches_an_optimum_on_the_boundary(rule, model):
    low, high = torch.tensor([0.1, -math.inf, -1, -1e-4]), torch.tensor([math.inf, -0.3, 1, 1e-4])
    es = CMAES(
        torch.tensor([1.0, -1, 1, 0]), 2, bounds=(low, high), step_size=rule, seed=0, **model
    )
    points = torch.cat(drive(es, lambda x: sphere(x.double() - torch.tensor([0, 0, 0.5, 0]))))
    assert ((low <= points) & (points <= high)).all()
    torch.testing.assert_close(es.best_x, torch.tensor([0.1, -0.3, 0.5, 0]), atol=1e-3, rtol=0)


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.floats(0, 1), st.floats(-1e9, 1e9))
def test_the_box_map(low, width, share, anywhere):
    box = Box(low * ones(1), (low + width) * ones(1), torch.float32)
    assert low <= float(box.inside(anywhere * ones(1)[None]).float()) <= low + width
    point = box.low + share * box.width
    assert float(box.inside(box.preimage(point)[None])) == pytest.approx(float(point), abs=1e-9)
    assert share < 0.06 or share > 0.94 or box.inside(point[None].clone()) == point


def test_distant_bounds_change_nothing():
    free, bounded = (
        drive(CMAES(ones(3), 0.5, bounds=b, seed=0), sphere, 20) for b in (None, (-50, 50))
    )
    assert torch.equal(torch.cat(free), torch.cat(bounded))


def noise(x, generator=torch.Generator().manual_seed(0)):  # noqa: B008
    return sphere(x) + torch.randn(len(x), generator=generator)


@pytest.mark.parametrize(
    ("reason", "f", "tolerances"),
    [
        ("converged_f", sphere, {}),
        ("converged_f", lambda x: sphere(x) + 1e6, {}),
        ("converged_x", sphere, {"f": 0}),
        ("flat", lambda x: 0 * x[:, 0], {}),
        ("diverged", lambda x: x[:, 0], {}),
        ("ill_conditioned", ellipsoid, {"condition": 1e3}),
        ("stagnated", noise, {"x": 0, "stagnation": 20}),
        ("no_finite_value", lambda x: x[:, 0] * math.nan, {}),
        ("no_finite_value", lambda x: x[:, 0].abs() * math.inf, {}),
    ],
)
def test_stop_reasons(reason, f, tolerances):
    es = CMAES(ones(4), 0.5, seed=0, tolerances=Tolerances(**tolerances))
    drive(es, f)
    assert es.stop_reason == reason and is_sound(es)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "f", [sphere, lambda x: x[:, 0], lambda x: 0 * x[:, 0], lambda x: x[:, 0] ** 2]
)
def test_going_on_long_after_the_advice_stays_finite(f, model):
    es = CMAES(ones(2, torch.float32), 1, step_size="tpa-lagged", popsize=30, seed=0, **model)
    drive(es, f, 1200)
    assert es.stop_reason is not None and is_sound(es)


@pytest.mark.parametrize("rule", RULES)
def test_a_generation_without_a_usable_value_moves_nothing(rule):
    es = CMAES(ones(3), 0.5, step_size=rule, seed=0)
    drive(es, sphere, 4)
    mean, sigma, matrix, generation = es.mean, es.sigma, es.covariance_matrix, es.generation
    drive(es, lambda x: [math.nan, math.inf] * (len(x) // 2) + [math.nan] * (len(x) % 2), 3)
    assert torch.equal(es.mean, mean) and torch.equal(es.covariance_matrix, matrix)
    assert (es.sigma, es.generation) == (sigma, generation + 3)


@pytest.mark.parametrize(
    ("values", "direction"),
    [([math.nan, math.inf], 0), ([math.nan, 1e300], -1), ([1e300, math.nan], 1), ([1.0, 1.0], 1)],
)
def test_verdicts_of_unusable_and_tied_probes(values, direction):
    es = CMAES(ones(3), 1, seed=0)
    drive(es, sphere, 1)
    es.ask()
    es.tell(values)
    assert es.sigma == pytest.approx(math.exp(0.15 * direction))


@pytest.mark.parametrize(
    ("n", "options", "f"),
    [
        (1, {}, sphere),
        (1, {"covariance": "diagonal", "step_size": "tpa-rank"}, sphere),
        (2, {"popsize": 2}, sphere),
        (2, {"popsize": 3, "covariance": "diagonal"}, sphere),
        (2, {"popsize": 500}, sphere),
        (2, {"popsize": 500, "covariance": "diagonal"}, sphere),
        (3, {}, lambda x: 1e300 * sphere(x)),
        (3, {}, lambda x: 1e-300 * sphere(x)),
        (3, {}, lambda x: sphere(x).where(x[:, 0] < 1.1, math.nan)),
        (3, {}, lambda x: sphere(x).clamp(max=2)),
        (3, {}, lambda x: sphere(x.mul_(3))),
        (3, {}, lambda x: sphere(x.requires_grad_())),
        (3, {}, lambda x: list(sphere(x.requires_grad_()))),
    ],
)
def test_awkward_cases_converge(n, options, f):
    es = CMAES(ones(n), 0.5, seed=0, **options)
    drive(es, f)
    assert es.best_x.abs().max() < 1e-4 and is_sound(es)


@pytest.mark.parametrize("fault", ["raises", "negative", "nan"])
def test_a_failed_decomposition_is_repaired(fault, monkeypatch):
    eigh, calls = torch.linalg.eigh, []

    def unreliable(matrix):
        calls.append(None)
        values, vectors = eigh(matrix)
        if len(calls) % 5 == 0:
            if fault == "raises":
                raise torch.linalg.LinAlgError("did not converge")
            values[0] = -1e-9 if fault == "negative" else math.nan
        return values, vectors

    monkeypatch.setattr(torch.linalg, "eigh", unreliable)
    es = CMAES(ones(4), 0.5, seed=0)
    drive(es, ellipsoid)
    assert es.best_f < 1e-10 and len(calls) > 50


@pytest.mark.parametrize("decomposition", ["eigh", "cholesky"])
def test_an_indefinite_matrix_is_repaired(decomposition):
    es = CMAES(ones(2), 0.5, decomposition=decomposition, seed=0)
    state = es.state_dict()
    state["model"]["C"] = torch.tensor([[1, 3], [3, 1]], dtype=torch.float64)
    es.load_state_dict(state)
    drive(es, sphere, 2)
    assert torch.linalg.eigvalsh(es.covariance_matrix).min() > 0
