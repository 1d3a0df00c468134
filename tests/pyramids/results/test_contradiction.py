"""The warning for a quantile of the exact likelihood that the data contradict."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.maths import level_counts
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramids.results.contradiction import find_ranges
from tests.support import sample


def normal_posterior(y, rng):
    """Return 40 draws of the conjugate posterior of a normal law, with a pyramid for each row."""
    size = y.shape[1]
    sigma = y.std(axis=1) * np.sqrt(size / rng.chisquare(size - 1, (40, len(y))))
    mu = rng.normal(y.mean(axis=1), sigma / np.sqrt(size))
    base = FamilyBase("normal", [mu[..., None], sigma[..., None]])
    return PyramidDraws(
        np.array([0.5]), np.full((40, len(y), 1), 0.5), np.arange(len(y)), False, base
    )


def ranges_of(y, rng):
    return find_ranges(normal_posterior(y, rng), y, y, np.ones_like(y))[0]


def test_counts_spread_each_interval_evenly(rng):
    lower = rng.uniform(0, 0.7, 50)
    upper = lower + rng.uniform(0, 0.3, 50) * (np.arange(50) % 3 > 0)
    weights = rng.uniform(0, 2, 50)
    index = np.arange(50) % 2
    levels = level_counts.level_grid(50)
    shares = ((levels[:, None] - lower) / np.maximum(upper - lower, 1e-300)).clip(0, 1)
    expected = [shares @ (weights * (index == pyramid)) for pyramid in (0, 1)]
    counts = level_counts.counts_below(lower, upper, weights, index, levels, 2)
    np.testing.assert_allclose(counts, expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("pyramids", [1, 10])
def test_a_true_model_is_seldom_contradicted(pyramids, rng):
    alarms = sum(len(ranges_of(rng.normal(size=(pyramids, 200)), rng)) > 0 for _ in range(200))
    assert stats.binomtest(alarms, 200, 0.05, "greater").pvalue > 1e-3


def test_only_the_group_with_another_shape_is_contradicted(rng):
    y = np.stack([rng.normal(size=500), rng.exponential(size=500), rng.normal(size=500)])
    assert set(ranges_of(y, rng)[:, 0]) == {1}


def test_two_modes_on_one_side_of_the_truth_do_not_cover_it():
    levels = level_counts.level_grid(1000)
    errors = np.repeat([2.0, 20.0], 20)[:, None, None] * np.sqrt(1000 * levels * (1 - levels))
    verdict = level_counts.judge(1000 * levels + errors, np.array([1000.0]), levels)
    assert verdict.is_contradicted[0, len(levels) // 2]


@pytest.mark.usefixtures("interpreted")
def test_a_level_that_the_base_gets_wrong_warns_and_a_knot_does_not(rng, tmp_path):
    y = rng.uniform(-1, 1, 400)
    with pm.Model():
        q = pq.QuantilePyramid("q", 1, concentration=2)
        pq.PyramidLikelihood("y", q, base=pm.Normal.dist(), observed=y)
        idata = sample(draws=500)
        fit = pq.posterior(idata, "y")
    assert fit.description["level check"].startswith("FAILED")
    fit.save(tmp_path / "fit.nc")
    for result in (fit, pq.load(tmp_path / "fit.nc")):
        with pytest.warns(UserWarning, match="contradict the model's quantile at level 0.99"):
            quantile = result.quantile(0.99)
    # The quantile stays the model's own.
    median = idata["posterior"]["q"].values
    np.testing.assert_allclose(quantile, stats.norm.ppf(median + 0.98 * (1 - median)))
    for ask in (fit.mean, lambda: fit.cdf(1.0), lambda: fit.shortfall(0.95)):
        with pytest.warns(UserWarning, match="contradict"):
            ask()
    with warnings.catch_warnings(action="error"):
        fit.quantile(0.5)
