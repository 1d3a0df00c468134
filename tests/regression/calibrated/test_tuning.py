"""The tuned loss on plain arrays, against the closed form of the sandwich."""

import numpy as np
import pytest
from scipy import stats

from pymc_quantile.designs.units import Units
from pymc_quantile.numerics import check_loss
from pymc_quantile.regression.calibrated.scored_rows import Sample, ScoredRows
from pymc_quantile.regression.calibrated.tuning import tune
from tests.support import assert_right_sd


def posterior_of(x, rows, rng, pooled=None):
    """Return the calibrated posterior's mean and covariance, from an off-centre pilot."""
    y = rows.y
    mu = (np.linalg.lstsq(x, y)[0] + rng.normal(0, 0.02, (30, x.shape[1]))) @ x.T
    tuning = tune(rows.with_spans(mu[0], x), mu, np.ones(len(y)), x, pooled)
    seen = x + tuning.basis @ (tuning.adjustment @ x)
    curvature = seen.T * (tuning.rate * stats.norm.pdf(y, tuning.centre, tuning.bandwidth)) @ seen
    return np.linalg.lstsq(x, tuning.centre)[0], np.linalg.inv(curvature)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["plain", "weighted", "clustered"])
def test_intervals_cover_under_skewed_errors_of_changing_spread(design, rng):
    errors = stats.gamma(2)
    truth = np.array([1.0, 2.0])
    covered = []
    for _ in range(150):
        units = np.arange(600) // (10 if design == "clustered" else 1)
        x = np.column_stack([np.ones(600), rng.uniform(0, 2, 600)[units]])
        u = stats.norm.cdf(0.8 * rng.normal(size=600)[units] + 0.6 * rng.normal(size=600))
        weights = None
        if design == "weighted":  # The top fifth is sampled twice as often.
            u = np.interp(u, [0, 2 / 3, 1], [0, 0.8, 1])
            weights = np.where(u > 0.8, 0.6, 1.2)
        y = x @ truth + (0.3 + x[:, 1]) * (errors.ppf(u) - errors.ppf(0.85))
        clusters = units if design == "clustered" else None
        mean, covariance = posterior_of(
            x, ScoredRows.of(y, 0.85, Units(np.ones(600), weights, clusters)), rng
        )
        covered.append(np.abs(mean - truth) < 1.645 * np.sqrt(covariance.diagonal()))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=3 * (0.09 / 150) ** 0.5)


def test_two_levels_have_the_correlation_of_sample_quantiles(rng):
    n = 20_000
    levels = np.array([0.6, 0.8])
    x = np.repeat(np.eye(2), n, axis=0)
    y = np.tile(rng.normal(size=n), 2)
    rows = np.arange(n)
    sample = Sample(Units(np.ones(n)), np.arange(2 * n), np.tile(rows, 2))
    both = ScoredRows(
        y, np.repeat(levels, n), np.ones(2 * n), sample.observations, [rows, n + rows], (sample,)
    )
    mean, covariance = posterior_of(x, both, rng)
    density = stats.norm.pdf(stats.norm.ppf(levels))
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    expected = bridge / np.outer(density, density) / n
    np.testing.assert_array_less(
        np.abs(mean - stats.norm.ppf(levels)), 4 * expected.diagonal() ** 0.5
    )
    # A tenth is added on purpose, and a density from some 2,000 rows has a squared error of 5%.
    np.testing.assert_allclose(covariance, 1.1 * expected, rtol=0.2)


def test_the_local_spread_follows_a_change_and_invents_none(rng):
    x = rng.uniform(size=2000)
    noise = rng.standard_t(4, 2000)
    cosines = [check_loss.rank_cosines(x)]
    assert np.log(check_loss.local_spread(noise, cosines)).std() < 0.06
    assert (np.log(check_loss.local_spread(noise * np.exp(3 * x), cosines)) - 3 * x).std() < 0.1


def test_pooled_effects_of_noise_leave_the_target_of_a_wrong_line(rng):
    x = np.column_stack([np.ones(3000), rng.uniform(0, 3, 3000)])
    rows = ScoredRows.of(np.exp(x[:, 1] + 0.3 * rng.normal(size=3000)), 0.5, Units(np.ones(3000)))
    noise = rng.normal(0, 0.01, (30, 20))[:, np.arange(3000) % 20]
    plain, covariance = posterior_of(x, rows, rng)
    pooled = posterior_of(x, rows, rng, noise)[0]
    np.testing.assert_array_less(np.abs(pooled - plain), np.sqrt(covariance.diagonal()))


def test_rows_in_time_have_the_variance_of_their_runs(rng):
    sds = []
    for _ in range(8):
        y = rng.normal(size=2000).repeat(5) + rng.normal(0, 0.01, 10_000)
        rows = ScoredRows.of(y, 0.5, Units(np.ones(10_000), time=np.arange(10_000)))
        sds.append(posterior_of(np.ones((10_000, 1)), rows, rng)[1].item() ** 0.5)
    # A tenth is added on purpose, and a factor of 1.15 for dependence that goes unseen.
    assert_right_sd(sds, np.sqrt(1.1 * 1.15 * np.pi / 2 / 2000))
