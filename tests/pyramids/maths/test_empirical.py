"""The base law that a sample gives itself, its rounding and its censoring."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from pymc_quantile.pyramids.one_sample.preparation import prepare
from pymc_quantile.samples.sample import SortedSample, redistribute_censored

SEEDS = st.integers(0, 10**6)


def base_of(y, lower=-np.inf, upper=None):
    """Return the empirical base of a sample."""
    return prepare(y, None, None, lower, upper, None).base


@given(SEEDS, st.integers(10, 8000), st.booleans())
def test_cdf_inverts_the_quantile_function(seed, n, bounded):
    base = base_of(np.random.default_rng(seed).beta(0.7, 2, n), *((0, 1) if bounded else ()))
    u = np.concatenate([[0.3 / n], np.linspace(0.01, 0.99, 50), [1 - 0.3 / n]])
    assert np.all(np.diff(base.ppf(np.sort(u))) >= 0)
    np.testing.assert_allclose(base.cdf(base.ppf(u[1:-1])), u[1:-1], atol=1e-6)


@given(SEEDS, st.floats(-1e3, 1e3), st.sampled_from([1e-9, 0.37, 1e9]))
def test_base_is_equivariant(seed, shift, scale):
    y = np.random.default_rng(seed).standard_t(3, 200)
    u = np.linspace(0.001, 0.999, 30)
    np.testing.assert_allclose(
        base_of((y + shift) * scale).ppf(u) / scale - shift, base_of(y).ppf(u), atol=1e-6
    )


def test_density_is_the_slope_of_the_cdf_in_bounded_tails_too(rng):
    base = base_of(rng.beta(2, 2, 30), 0, 1)
    x = np.linspace(0, 1, 200_001)
    np.testing.assert_allclose(
        integrate.cumulative_trapezoid(base.pdf(x), x), base.cdf(x[1:]), atol=1e-3
    )


@pytest.mark.parametrize("width", [0.01, 0.25, 1000.0])
def test_rounding_is_detected(width, rng):
    y = np.round(rng.normal(50, 10, 400)) * width
    assert (
        SortedSample(y, None).resolution()
        == SortedSample(y.astype("f4").astype(float), None).resolution()
        == width
    )


def test_zeros_among_continuous_values_are_not_rounding(rng):
    assert SortedSample(np.append(np.zeros(300), rng.lognormal(size=200)), None).resolution() == 0


def test_redistribution_is_kaplan_meier(rng):
    times = rng.exponential(size=100)
    is_lost = rng.random(100) < 0.3
    events, none, lost = (
        SortedSample(v, None).bins() for v in (times[~is_lost], times[:0], times[is_lost])
    )
    expected = stats.ecdf(stats.CensoredData.right_censored(times, is_lost)).cdf.evaluate(
        events.low
    )
    np.testing.assert_allclose(
        redistribute_censored(events, none, lost).cumsum()[1:-1] / 100, expected, atol=1e-4
    )
