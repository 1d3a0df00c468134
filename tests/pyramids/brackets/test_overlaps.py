"""Intervals that overlap, against closed forms and plain EM steps."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.brackets.masses import draw_masses, most_likely_counts
from tests.support import assert_moments

CASES = 60
QUICK = {"random_seed": 0, "chains": 1, "draws": 500}


def by_em(covers, weights, steps):
    """Return Turnbull's masses for rows that each cover some places, (row, place)."""
    masses = np.full(covers.shape[1], 1 / covers.shape[1])
    for _ in range(steps):
        masses *= (weights / (covers @ masses)) @ covers / weights.sum()
    return masses


def test_the_solver_finds_what_em_steps_do(rng):
    first, last = np.triu_indices(6, 1)
    own = rng.gamma(0.5, size=(3, 6)) + 0.01
    shared = rng.gamma(5, size=(3, len(first)))
    covers = np.vstack([np.eye(6), (first[:, None] <= range(6)) & (range(6) <= last[:, None])])
    for counts, weights in zip(most_likely_counts(own, shared, first, last), np.c_[own, shared]):
        np.testing.assert_allclose(counts, weights.sum() * by_em(covers, weights, 20_000), 1e-3)


def test_nested_runs_have_their_exact_posterior_however_large_the_counts(rng):
    # A huge count in the first two pieces together says nothing of how they share it.
    weights = rng.gamma([3, 5, 10**9, 10**9], size=(2000, 4))
    masses = draw_masses(weights, np.array([0, 1, 0, 2]), np.array([0, 1, 1, 2]), 3, rng)[None]
    split = stats.beta(3 + 0.5, 5 + 1 / 3)
    assert_moments(masses[..., 0] / masses[..., :2].sum(axis=-1), split.mean(), split.std())
    assert_moments(masses[..., 2], 0.5, np.sqrt(0.25 / 2e9))


def test_inspections_agree_with_turnbulls_estimate(rng):
    y = rng.weibull(1.5, 400)
    times = np.c_[np.zeros(400), rng.uniform(0.2, 0.6, (400, 5)).cumsum(axis=1), [np.inf] * 400]
    passed = (times < y[:, None]).sum(axis=1)
    lower, upper = (times[np.arange(400), passed + k] for k in (-1, 0))
    places = np.unique(upper)
    covers = (lower[:, None] < places) & (places <= upper[:, None])
    turnbull = np.append(0, by_em(covers.astype(float), np.ones(400), 2000).cumsum())
    x = np.array([0.3, 0.5, 0.8, 1.1, 1.5])
    draws = pq.fit_quantiles(pd.IntervalIndex.from_arrays(lower, upper), **QUICK).cdf(x)
    sds = draws.std(("chain", "draw"))
    for expected in (turnbull[np.searchsorted(places, x, "right")], stats.weibull_min.cdf(x, 1.5)):
        np.testing.assert_array_less(np.abs(draws.mean(("chain", "draw")) - expected), 3 * sds)
    assert sds.max() < 2.5 * np.sqrt(0.25 / 400)


def test_right_censored_values_agree_with_kaplan_and_meier(rng):
    y, limits = rng.exponential(size=(2, 3000))
    rows = [value if value < end else pd.Interval(end, np.inf) for value, end in zip(y, limits)]
    x = np.array([0.2, 0.7, 1.5])
    draws = pq.fit_quantiles(rows, **QUICK).cdf(x)
    estimate = stats.ecdf(stats.CensoredData.right_censored(np.minimum(y, limits), y >= limits)).cdf
    with pytest.warns(RuntimeWarning, match="undefined"):
        band = estimate.confidence_interval(stats.norm.cdf(1) - stats.norm.cdf(-1))
    greenwood = (band.high.evaluate(x) - band.low.evaluate(x)) / 2
    errors = draws.mean(("chain", "draw")) - estimate.evaluate(x)
    np.testing.assert_array_less(np.abs(errors), greenwood)
    np.testing.assert_allclose(draws.std(("chain", "draw")), greenwood, rtol=0.3)


def test_two_tables_with_different_edges_each_fix_their_own():
    tables = [np.array([-np.inf, -1, 0, 1, np.inf]), np.array([-np.inf, -0.5, 0.5, np.inf])]
    brackets = [bracket for edges in tables for bracket in pd.IntervalIndex.from_breaks(edges)]
    counts = np.concatenate([np.round(1e8 * np.diff(stats.norm.cdf(edges))) for edges in tables])
    x = np.array([-1, -0.5, 0, 0.5, 1])
    shares = stats.norm.cdf(x)
    draws = pq.fit_quantiles(brackets, weights=counts, **QUICK).cdf(x)
    assert_moments(draws, shares, np.sqrt(shares * (1 - shares) / 1e8))


def any_mix(rng):
    """Return a few intervals of every kind on a small grid, their counts, and perhaps bounds."""
    lower = rng.integers(rng.choice([-3, 0]), 8, rng.integers(3, 15)).astype(float)
    upper = lower + rng.choice([0, 1, 1, 3, np.inf], len(lower))
    lower[rng.random(len(lower)) < 0.1] = -np.inf
    closed = str(rng.choice(["left", "right", "both", "neither"]))
    counts = rng.choice([0, 1, 1, 5, 10 ** rng.integers(1, 9)], len(lower))
    bounds = [{}, {"lower": -3}, {"lower": -3, "upper": 10}][rng.integers(3)]
    return pd.IntervalIndex.from_arrays(lower, upper, closed), counts, bounds


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_any_mix_of_intervals_gives_a_distribution_that_they_allow(rng):
    fitted = 0
    for _ in range(CASES):
        intervals, counts, bounds = any_mix(rng)
        try:
            fit = pq.fit_quantiles(intervals, weights=counts, **bounds, **QUICK | {"draws": 50})
        except ValueError as error:
            assert re.search("too few brackets|all zero|add up to|cumulative|constant", str(error))
            continue
        fitted += 1
        quantiles = fit.quantile([1e-6, 0.01, 0.3, 0.5, 0.7, 0.99, 1 - 1e-6]).values
        assert np.isfinite(quantiles).all() and np.all(np.diff(quantiles) >= 0)
        assert bounds.get("lower", -np.inf) <= quantiles.min()
        assert not np.isnan(fit.cdf(np.arange(-3, 11))).any()
        heaviest = intervals[counts.argmax()]
        if counts.max() >= 1000 and counts.max() > counts.sum() / 2:
            ends = np.clip([heaviest.left - 1e-9, heaviest.right], -1e300, 1e300)
            assert np.diff(fit.cdf(ends)).mean() > 0.45
    assert fitted > CASES / 2
