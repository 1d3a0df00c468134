"""The generalised Pareto tails of one sample."""

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.common import constants
from pymc_quantile.pyramids.maths import pareto
from pymc_quantile.samples.sample import SortedSample
from tests.support import assert_moments, assert_right_sd

QUICK = {"random_seed": 0, "chains": 1, "draws": 1000}


def test_the_grid_draws_from_the_pareto_posterior(rng):
    excesses = np.sort(stats.genpareto(0.2, scale=3).rvs(60, random_state=rng))
    scales, shapes = np.meshgrid(np.geomspace(0.5, 15, 300), np.linspace(-0.6, 0.9, 300))
    logs = stats.genpareto.logpdf(excesses[:, None, None], shapes, scale=scales).sum(axis=0)
    logs += stats.t.logpdf(shapes, 6, constants.TAIL_SHAPE, constants.TAIL_SHAPE_SD)
    weights = np.exp(logs - logs.max())
    for draws, grid in zip(pareto._draw(excesses, np.ones(60), 2.5, 4000, rng), (scales, shapes)):
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert_moments(draws[None], mean, sd)


def test_tied_values_show_no_tail(rng):
    bins = SortedSample(np.repeat([0.0, 1.0], 50), np.ones(100)).bins()
    assert pareto.fit_pareto(bins, 1.0, 10, rng) is None


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.expon(), stats.t(4)])
def test_quantiles_at_and_past_the_largest_value_are_covered(law, rng):
    levels = 1 - np.array([5, 1, 0.2]) / 400
    covered = []
    for _ in range(60):
        draws = pq.fit_quantiles(law.rvs(400, random_state=rng), **QUICK).quantile(levels)
        low, high = np.quantile(draws[0], [0.05, 0.95], axis=0)
        covered.append((low < law.ppf(levels)) & (law.ppf(levels) < high))
    assert np.mean(covered, axis=0).min() > 0.9 - 3 * (0.09 / 60) ** 0.5


def test_a_known_bound_and_a_top_code_end_the_tail(rng):
    shares = pq.fit_quantiles(rng.beta(2, 2, 500), upper=1, **QUICK)
    assert 0.95 < shares.quantile(0.9997).median() <= shares.quantile(0.9997).max() <= 1
    coded = pq.fit_quantiles(rng.exponential(size=500).clip(0, 2.5), **QUICK)
    assert coded.shortfall(0.99).median() == pytest.approx(2.5)


def test_a_top_code_that_some_values_escape_leaves_the_mean_finite(rng):
    y = rng.lognormal(0, 0.6, 20_000)
    y = np.where(rng.random(20_000) < 0.7, y.clip(0, 3.8), y)
    mean = pq.fit_quantiles(y, **QUICK).mean()
    assert float(mean.std()) == pytest.approx(stats.sem(y), rel=0.2)
    assert abs(mean.mean() - y.mean()) < stats.sem(y)


@pytest.mark.slow
def test_ten_days_of_one_storm_count_as_one_value(rng):
    def spread(y, **design):
        # A few far draws would swamp an sd.
        return stats.iqr(pq.fit_quantiles(y, **design, **QUICK).shortfall(0.98).values)

    ratios = []
    for _ in range(24):
        storms = rng.exponential(size=300)
        days = storms.repeat(10) + rng.normal(0, 0.05, 3000)
        ratios.append(spread(days, time=np.arange(3000)) / spread(storms))
    assert_right_sd(ratios, 1)  # Without `time` they are about 0.3.


def test_a_second_mode_is_no_power_law(rng):
    y = np.append(rng.normal(100, 10, 970), rng.normal(1000, 50, 30))
    low, high = pq.fit_quantiles(y, **QUICK).quantile(0.999).quantile([0.05, 0.95])
    assert 1000 < low < 1092 < high < 1400


def test_one_stray_value_does_not_make_the_tail_heavy(rng):
    y = rng.normal(size=1000)
    plain, spoiled = (
        pq.fit_quantiles(np.append(y, last), **QUICK).quantile(0.994).quantile(0.9)
        for last in (y.max(), 9999)
    )
    assert abs(spoiled - plain) < 0.15


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(1), stats.t(3)])
def test_an_ordinary_tail_seldom_seems_to_have_a_mode_or_an_outlier(law, rng):
    fired = []
    for _ in range(300):
        bins = SortedSample(law.rvs(500, random_state=rng), None).bins()
        excesses = bins.low[-30:] - bins.low[-31]
        has_stray = pareto._without_outliers(excesses, np.ones(30))[-1] < excesses[-1]
        fired.append(has_stray or pareto._past_any_gap(bins, 440) != 440)
    assert np.mean(fired) < 0.01 + 3 * (0.01 / 300) ** 0.5


def test_no_pareto_quantile_goes_where_the_sample_rules_it_out(rng):
    y = rng.pareto(1, 5000).clip(max=rng.uniform(150, 200, 5000))
    # The level has 7 values beyond it, so it passes the largest with a chance of exp(-7).
    assert pq.fit_quantiles(y, **QUICK).quantile(1 - 7 / 5000).quantile(0.99) <= y.max()


def test_the_sample_keeps_its_say_where_no_pareto_tail_fits():
    """The quantile lies in a small cluster of far values, which a Pareto tail falls short of."""
    level = 1 - 3 / 3000
    truth = stats.norm(12, 1).ppf(1 - 3 / 4.5)
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y = rng.normal(12 * (rng.random(3000) < 4.5 / 3000))
        lower, upper = pq.fit_quantiles(y, **QUICK).quantile(level).quantile([0.05, 0.95])
        covered.append(lower < truth < upper)
    # The interval must reach from the sample's own 5% limit to its 80% limit.
    assert np.mean(covered) > 0.75 - 2 * np.sqrt(0.75 * 0.25 / 40)


def test_a_huge_bound_is_as_good_as_none(rng):
    y = rng.exponential(size=500)
    free, bounded = (
        pq.fit_quantiles(y, upper=upper, **QUICK).quantile([0.5, 0.999]).median(("chain", "draw"))
        for upper in (None, 1e18)
    )
    np.testing.assert_allclose(bounded, free, rtol=0.02)
