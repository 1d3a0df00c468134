"""`fit_quantiles` against distribution-free answers, and on awkward samples."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import pymc_quantile as pq
from tests.support import SHORT

LEVELS = np.array([0.05, 0.25, 0.43, 0.5, 0.75, 0.95])
WAITING = pq.datasets.old_faithful()["waiting"]
pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")


def draws_of(y, **options):
    """Return a short fit's draws of the quantiles at `LEVELS`."""
    return pq.fit_quantiles(y, **(SHORT | options)).quantile(LEVELS).values


def test_ranks_of_the_quantiles_are_binomial(lognormal_fit, lognormal_sample):
    """The distribution-free answer: the number of values below a quantile is Binomial(n, level)."""
    ranks = np.searchsorted(np.sort(lognormal_sample), lognormal_fit.quantile(LEVELS).values)
    sd = np.sqrt(2000 * LEVELS * (1 - LEVELS))
    np.testing.assert_array_less(np.abs(ranks.mean(axis=(0, 1)) - 2000 * LEVELS), 0.4 * sd)
    np.testing.assert_allclose(ranks.std(axis=(0, 1)), sd, rtol=0.25)
    summary = lognormal_fit.summary()
    assert summary["r_hat"].max() <= 1.01 and summary["ess_bulk"].min() >= 400


def test_large_sample_limit_agrees_with_sampling(rng):
    y = rng.gamma(2, size=10**5)
    sampled = draws_of(y, draws=2000)
    limit = pq.bernstein_von_mises(y, random_seed=0).quantile(LEVELS).values
    sd = np.sqrt(LEVELS * (1 - LEVELS) / 10**5) / stats.gamma.pdf(stats.gamma.ppf(LEVELS, 2), 2)
    for draws in (sampled, limit):
        np.testing.assert_array_less(
            np.abs(draws.mean(axis=(0, 1)) - np.quantile(y, LEVELS)), 0.5 * sd
        )
        np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.2)


def test_whole_minutes_are_detected_and_keep_their_cells():
    fit = pq.fit_quantiles(WAITING, **SHORT)
    assert "detected" in fit.description["ties"]
    assert np.diff(fit.quantile(fit.levels)).min() > 0
    np.testing.assert_allclose(fit.summary(LEVELS)["mean"], np.quantile(WAITING, LEVELS), atol=1)


@pytest.mark.parametrize("round_to", [None, 0])
def test_median_of_300_zeros_and_200_positive_values_is_zero(round_to, rng):
    positive = rng.lognormal(2, 0.5, 200)
    fit = pq.fit_quantiles(
        np.append(np.zeros(300), positive if round_to is None else positive.round()), **SHORT
    )
    assert np.all(fit.quantile(0.5) == 0) and np.all(fit.quantile(0.8) > 0)
    assert float(fit.cdf(0).mean()) == pytest.approx(0.6, abs=0.01)


def test_wages_with_point_masses(rng):
    wages = rng.lognormal(6, 0.5, 3000)
    wages = np.where(rng.random(3000) < 0.6, wages.round(-2), wages.round(2))
    summary = pq.fit_quantiles(wages, **SHORT).summary(LEVELS, ci_prob=0.99)
    assert np.all(
        (summary["lower"] <= np.quantile(wages, LEVELS))
        & (np.quantile(wages, LEVELS) <= summary["upper"])
    )


@pytest.mark.parametrize("n", [300, 20_000])
def test_a_table_of_counts_equals_the_raw_rows(n, rng):
    y = rng.normal(50, 10, n).round()
    values, counts = np.unique(y, return_counts=True)
    np.testing.assert_allclose(
        draws_of(values[::-1], weights=counts[::-1], resolution=1), draws_of(y)
    )


def test_containers_and_units_do_not_matter():
    expected = draws_of(WAITING.to_numpy(float), draws=20)
    for y in (
        list(WAITING),
        WAITING.astype("Int64").set_axis(WAITING.index * 2),
        WAITING.astype("category"),
        WAITING.to_numpy("f4"),
        pl.Series(WAITING.to_numpy()),
    ):
        np.testing.assert_array_equal(draws_of(y, draws=20), expected)
    for scale in (1e-9, 1e9):
        np.testing.assert_allclose(draws_of(WAITING * scale, draws=20) / scale, expected, rtol=1e-6)


def test_bounds_hold(rng):
    with pytest.warns(UserWarning, match="extrapolated"):
        extremes = pq.fit_quantiles(rng.uniform(-1, 1, 40), lower=-1, upper=1, **SHORT).quantile(
            [1e-9, 1 - 1e-9]
        )
    assert extremes.min() >= -1 and extremes.max() <= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_censoring_matches_kaplan_meier_and_greenwood(sign, rng):
    times = rng.weibull(1.5, 600)
    limits = rng.exponential(2, 600)
    y = np.minimum(times, limits)
    lost = times > limits
    fit = pq.fit_quantiles(
        sign * y,
        censored=lost if sign > 0 else np.where(lost, "left", "none"),
        **SHORT | {"draws": 800},
    )
    x = np.array([0.3, 0.8, 1.3])
    curve = stats.ecdf(stats.CensoredData.right_censored(y, lost)).cdf
    interval = curve.confidence_interval(0.6827)
    sd = (interval.high.evaluate(x) - interval.low.evaluate(x)) / 2
    cdf = fit.cdf(x).values if sign > 0 else 1 - fit.cdf(-x).values
    np.testing.assert_array_less(np.abs(cdf.mean(axis=(0, 1)) - curve.evaluate(x)), sd)
    np.testing.assert_allclose(cdf.std(axis=(0, 1)), sd, rtol=0.25)


@pytest.mark.parametrize("y", [[1.0, 4.0], [-1, 2, 7]])
def test_tiny_samples_give_a_finite_answer_and_a_warning(y):
    with pytest.warns(UserWarning, match="only"):
        fit = pq.fit_quantiles(y, **SHORT)
    assert np.isfinite(fit.quantile(0.5)).all() and min(y) < fit.quantile(0.5).median() < max(y)


def test_short_chains_warn():
    with pytest.warns(pq.ConvergenceWarning):
        pq.fit_quantiles(WAITING, **SHORT | {"draws": 20, "discard_tuned_samples": True})


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, np.nan, 3], {}, "`y` has 1 missing"),
        (pd.Series([1, None], dtype="Int64", name="age"), {}, "`age` has 1 missing"),
        ([1, np.inf], {}, "1 infinite"),
        ([], {}, "empty"),
        ([2, 2, 2], {}, "constant"),
        ([2], {}, "one value"),
        (pd.Series(["1", "2"], name="age"), {}, "`age` holds text"),
        ([True, False], {}, "booleans"),
        (pd.date_range("2020", periods=3), {}, "dates"),
        (np.ones((3, 2)), {}, "one column"),
        (WAITING, {"levels": [5, 95]}, "percentages"),
        (WAITING, {"lower": 60}, "`lower`"),
        (WAITING, {"weights": [1, 2]}, "`weights`"),
        (WAITING, {"weights": 1 / 272}, "counts, not shares"),
        (WAITING, {"resolution": -1}, "`resolution`"),
        (WAITING, {"censored": ["yes"] * 272}, "`censored`"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        pq.fit_quantiles(y, **options)
