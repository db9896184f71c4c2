"""The update, recomputed in NumPy from the handed-out points alone."""

import math
import statistics

import numpy as np
import pytest
import torch
from helpers import PLAIN_MODELS, drive, ellipsoid, ones, rosenbrock, sphere
from numpy.testing import assert_allclose

from torchtpa import CMAES, TPA


class ByHand:
    def __init__(self, n, lam, active, diagonal):
        self.n, self.mu, self.diagonal = n, lam // 2, diagonal
        raw = np.log((lam + 1) / 2) - np.log(np.arange(1, lam + 1))
        self.w = raw[: self.mu] / raw[: self.mu].sum()
        self.mu_w = mu_w = 1 / (self.w**2).sum()
        self.c_c, self.c_1 = 4 / (n + 4), 2 / ((n + 1.3) ** 2 + mu_w)
        self.c_mu = 2 * (mu_w - 2 + 1 / mu_w) / ((n + 2) ** 2 + mu_w)
        if diagonal:
            self.c_c = (1 + 1 / n + mu_w / n) / (n**0.5 + 1 / n + 2 * mu_w / n)
            self.c_1 = 1 / (n + 2 * n**0.5 + mu_w / n)
            self.c_mu = (mu_w + 1 / mu_w - 1.75) / (n + 4 * n**0.5 + mu_w / 2)
        bad = raw[self.mu :]
        mass = min(
            1 + self.c_1 / self.c_mu,
            1 + 2 * bad.sum() ** 2 / (bad**2).sum() / (mu_w + 2),
            (1 - self.c_1 - self.c_mu) / (n * self.c_mu),
        )
        self.negative = -active * mass * bad / bad.sum()
        self.C, self.path = np.eye(n), np.zeros(n)

    def update(self, y, h):
        good, bad = y[: self.mu], y[self.mu :]
        gain = math.sqrt(self.c_c * (2 - self.c_c) * self.mu_w)
        self.path = (1 - self.c_c) * self.path + h * gain * (self.w @ good)
        scaled = self.negative * self.n / np.array([v @ np.linalg.solve(self.C, v) for v in bad])
        rank_mu = sum(w * np.outer(v, v) for w, v in zip([*self.w, *scaled], y, strict=True))
        decay = 1 - self.c_1 - self.c_mu * (1 + self.negative.sum())
        self.C = decay * self.C + self.c_1 * np.outer(self.path, self.path) + self.c_mu * rank_mu
        if self.diagonal:
            self.C = np.diag(np.diag(self.C))


def tell(es):
    points = es.ask()
    values = rosenbrock(points)
    es.tell(values)
    return points.numpy(), values.numpy()


@pytest.mark.parametrize("model", PLAIN_MODELS)
@pytest.mark.parametrize("active", [False, True])
@pytest.mark.parametrize("rule", [TPA(), TPA(beta=0.1), TPA(postpone_mean=True), TPA(lagged=True)])
def test_tpa(rule, active, model):
    n, lam, sigma = 5, 9, 1e-3  # so small a σ makes the path stall at first
    es = CMAES(0 * ones(n), sigma, popsize=lam, step_size=rule, active=active, seed=1, **model)
    hand = ByHand(n, lam, active, "covariance" in model)
    mean, alpha_s, waiting, stalls = np.zeros(n), 0.0, None, 0
    for g in range(1, 61):
        assert es.probe_rows == (() if waiting is None else (lam, lam + 1))
        x, f = tell(es)
        y = (x[:lam][np.argsort(f[:lam])] - mean) / sigma
        step = hand.w @ y[: hand.mu]
        probes = [mean + 1.5 * sigma * step, mean + 0.5 * sigma * step]
        if rule.lagged:
            probes, waiting, x, f = waiting, probes, x[lam:], f[lam:]
        else:
            assert es.probe_rows == (0, 1)
            x, f = tell(es)
        old_sigma = sigma
        if probes is not None:
            assert_allclose(x, probes, atol=1e-10)
            alpha_s = 0.7 * alpha_s + 0.3 * (rule.beta - 0.5 if f[1] < f[0] else 0.5)
            sigma *= math.exp(alpha_s)
        mean = mean + (sigma if rule.postpone_mean else old_sigma) * step
        h = alpha_s <= (1 - 0.7**9) * (1 - 0.7**g) * 0.5
        stalls += not h
        hand.update(y, h)
        assert (es.generation, es.sigma) == (g, pytest.approx(sigma))
        assert es.metrics()["alpha_s"] == pytest.approx(alpha_s)
        assert_allclose(es.mean, mean, atol=1e-10)
        assert_allclose(es.covariance_matrix, hand.C, atol=1e-7)
    assert stalls
    assert es.metrics()["axis_ratio"] == pytest.approx(math.sqrt(np.linalg.cond(hand.C)), 1e-4)


def test_csa():
    n, lam, sigma = 4, 8, 1e-2
    es = CMAES(0 * ones(n), sigma, step_size="csa", seed=1)
    hand, mean, path = ByHand(n, lam, True, False), np.zeros(n), np.zeros(n)
    c = (hand.mu_w + 2) / (n + hand.mu_w + 5)
    d = 1 + 2 * max(0, math.sqrt((hand.mu_w - 1) / (n + 1)) - 1) + c
    chi = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    for g in range(1, 41):
        x, f = tell(es)
        y = (x[np.argsort(f)] - mean) / sigma
        step = hand.w @ y[: hand.mu]
        variances, axes = np.linalg.eigh(hand.C)
        path = (1 - c) * path + math.sqrt(c * (2 - c) * hand.mu_w) * axes @ (
            step @ axes / variances**0.5
        )
        length = np.linalg.norm(path)
        mean = mean + sigma * step
        sigma *= math.exp(min(1, c / d * (length / chi - 1)))
        hand.update(y, length / math.sqrt(1 - (1 - c) ** (2 * g)) <= (1.4 + 2 / (n + 1)) * chi)
        assert es.sigma == pytest.approx(sigma)
        assert_allclose(es.covariance_matrix, hand.C, atol=1e-7)


@pytest.mark.parametrize("model", PLAIN_MODELS)
def test_rank_probes_mirror_the_last_shift_at_a_typical_length(model):
    n = 6
    es = CMAES(ones(n), 0.5, step_size="tpa-rank", seed=0, **model)
    assert es.probe_rows == ()
    lengths = []
    for _ in range(150):
        before = es.mean
        drive(es, ellipsoid, 1)
        assert es.probe_rows == (es.popsize - 2, es.popsize - 1)
        plus, minus = (es.ask()[-2:] - es.mean) / es.sigma
        assert_allclose(plus, -minus, atol=1e-6)
        assert torch.cosine_similarity(plus, es.mean - before, 0, 1e-30) == pytest.approx(1)
        lengths.append(float(plus @ torch.linalg.solve(es.covariance_matrix, plus)))
    assert statistics.mean(lengths) == pytest.approx(n, rel=0.15)


@pytest.mark.parametrize("model", PLAIN_MODELS)
def test_the_level_rule(model):
    """Rounded values give ties. From so small a σ it grows, and then holds still."""
    n, lam, sigma, signal = 5, 12, 0.02, 0.0
    es = CMAES(
        3 * ones(n), sigma, popsize=lam, step_size="tpa-level", active=False, seed=1, **model
    )
    hand, mean, step, changes, ties = ByHand(n, lam, False, "covariance" in model), 3.0, None, [], 0
    for _ in range(60):
        points = es.ask().numpy()
        values = (10 * np.log((points**2).sum(1) + 1e-9)).round()
        if len(changes) > 45:  # from here on, any step away from the mean is for the worse
            values = ((points - mean) ** 2).sum(1)
        es.tell(values)
        if step is not None:
            assert_allclose(points[lam:], [mean + 0.5 * step, mean - 0.5 * step], atol=1e-12)
            own = values[:lam]
            plus, minus = ((own > v).mean() + (own == v).mean() / 2 for v in values[lam:])
            signal = 0.7 * signal + 0.3 * (0.5 * (plus - minus) + 0.7 - (plus + minus) / 2)
        changes.append(0.5 * (max(signal - 0.12, 0) + min(signal + 0.18, 0)))

        ranked = np.sort(values[:lam])
        by_rank = np.append(hand.w, np.zeros(lam - hand.mu))
        weights = np.array([by_rank[ranked == value].mean() for value in values[:lam]])
        ties += len(set(ranked)) < lam
        step = weights @ (points[:lam] - mean)
        mean, sigma = mean + step, sigma * math.exp(changes[-1])
        assert_allclose(es.mean, mean, atol=1e-12)
        assert es.sigma == pytest.approx(sigma, rel=1e-12)
    assert set(np.sign(changes)) == {-1, 0, 1} and ties > 10


@pytest.mark.parametrize("model", PLAIN_MODELS)
def test_under_salomons_rule_the_new_mean_is_the_winning_probe(model):
    es = CMAES(0 * ones(5), 0.1, step_size="salomon", seed=0, **model)
    winners = set()
    for _ in range(30):
        sigma = es.sigma
        tell(es)
        probes, values = tell(es)
        winner = int(values[1] < values[0])
        winners.add(winner)
        assert_allclose(es.mean, probes[winner], atol=1e-12)
        assert es.sigma == pytest.approx(sigma / 1.8 if winner else sigma * 1.8)
        assert es.state_dict()["path"].any()  # it never stalls
    assert winners == {0, 1}


@pytest.mark.parametrize(
    ("f", "n", "rule", "active", "expected"),
    [
        (sphere, 10, "tpa", False, 1068),
        (sphere, 10, "tpa-lagged", False, 1258),
        (sphere, 10, "tpa-rank", False, 1040),
        (sphere, 10, "csa", False, 1290),
        (sphere, 40, "tpa", True, 3383),
        (ellipsoid, 10, "tpa", False, 6456),
        (ellipsoid, 10, "tpa", True, 4812),
        (ellipsoid, 10, "tpa-rank", True, 3900),
        (rosenbrock, 10, "tpa", True, 6204),
    ],
)
def test_evaluation_counts_agree_with_an_independent_numpy_trial(f, n, rule, active, expected):
    counts = []
    for seed in range(5):
        es = CMAES(ones(n) * (f is not rosenbrock), 0.5, step_size=rule, active=active, seed=seed)
        while es.best_f > 1e-8 and es.stop_reason is None:
            es.tell(f(es.ask()))
        counts.append(es.evaluations)
    assert statistics.median(counts) == pytest.approx(expected, rel=0.2)
