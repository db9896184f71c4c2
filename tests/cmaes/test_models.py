"""What diagonal decoding and the low-rank model learn, and the numbers that large searches draw."""

import pytest
import scipy.stats
import torch
from helpers import drive, ones, sphere

from torchtpa import CMAES, minimize
from torchtpa.cmaes.normals import FROM_A_TABLE, standard_normal


def evaluations(f, n, **options):
    result = minimize(f, ones(n), 1, vectorized=True, target=1e-8, seed=0, **options)
    return result.evaluations if result.stop_reason == "target" else float("inf")


def cigar(n):
    axis = torch.randn(n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    axis /= axis.norm()
    return lambda x: 1e6 * sphere(x) - (1e6 - 1) * (x @ axis) ** 2


def test_decoding_learns_scales_nearly_as_fast_as_the_diagonal_model():
    scales = torch.logspace(0, 3, 20, dtype=torch.float64)
    decoded, diagonal, plain = (
        evaluations(lambda x: sphere(scales * x), 20, **options)
        for options in ({}, {"covariance": "diagonal"}, {"diagonal_decoding": False})
    )
    assert decoded < 1.5 * diagonal and 2 * decoded < plain


def test_and_costs_little_where_the_axes_are_turned():
    assert evaluations(cigar(20), 20) < 1.3 * evaluations(cigar(20), 20, diagonal_decoding=False)


def test_the_low_rank_model_learns_a_long_axis_that_the_diagonal_cannot():
    low_rank, diagonal = (
        evaluations(cigar(60), 60, covariance=name, max_evals=25_000)
        for name in ("low-rank", "diagonal")
    )
    assert low_rank < diagonal == float("inf")


@pytest.mark.parametrize("model", [{"covariance": "low-rank"}, {"diagonal_decoding": True}])
def test_candidates_have_the_covariance_that_is_reported(model):
    es = CMAES(ones(4), 1, popsize=4000, step_size="fixed", seed=0, **model)
    drive(es, lambda x: (x - x.mean(1, keepdim=True)).square().sum(1) - x.sum(1), 3)
    reported, steps = es.covariance_matrix, es.ask() - es.mean
    ratios = torch.linalg.eigvals(torch.linalg.solve(reported, steps.T @ steps / 4000)).real
    assert torch.linalg.cond(reported) > 2 and (ratios - 1).abs().max() < 0.12
    torch.testing.assert_close(es.deviations, reported.diag().sqrt())


def test_numbers_from_the_table_are_normal_and_independent():
    z = standard_normal(30, FROM_A_TABLE + 1, torch.Generator().manual_seed(0))
    assert scipy.stats.kstest(z.flatten(), "norm").pvalue > 0.01
    assert (z.corrcoef() - torch.eye(30)).abs().max() < 0.05
    assert abs((z[:, 1:] * z[:, :-1]).mean()) < 0.01
