"""The lines and bands of one-sample plots, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws
from pymc_quantile.reporting.bands import band

LEVELS = np.array([0.2, 0.5, 0.8])
X = np.array([0.5, 1.0, 2.0])
SIGMAS = np.linspace(0.5, 1.5, 101)[:, None]
Z = stats.norm.ppf(LEVELS)
LAW = stats.lognorm(SIGMAS)


def lognormal(sigmas):
    """Return a posterior whose draws are lognormal laws."""
    base = FamilyBase("lognormal", [np.zeros((101, 1, 1)), sigmas[..., None]])
    draws = PyramidDraws(LEVELS, np.tile(LEVELS, (101, 1, 1)), np.zeros(1, dtype=int), False, base)
    return pq.QuantilePosterior(object(), draws, {"chain": np.arange(1), "draw": np.arange(101)})


FIT = lognormal(SIGMAS)
STANDARD = lognormal(np.ones((101, 1)))
CURVES = {
    "quantiles": (lambda **k: FIT.plot_quantiles(LEVELS, **k), LAW.ppf(LEVELS)),
    "density": (lambda **k: FIT.plot_density(X, **k), LAW.pdf(X)),
    "cdf": (lambda **k: FIT.plot_cdf(X, **k), LAW.cdf(X)),
    "lorenz": (lambda **k: FIT.plot_lorenz(LEVELS, **k), stats.norm.cdf(Z - SIGMAS)),
    "draws": (lambda **k: FIT.plot_draws(levels=LEVELS, **k), LAW.ppf(LEVELS)),
    "shift": (lambda **k: pq.plot_shift(STANDARD, FIT, X, **k), X**SIGMAS - X),
    "comparison": (lambda **k: pq.plot_comparison(STANDARD, FIT, LEVELS, **k), LAW.cdf(np.exp(Z))),
}


@pytest.mark.parametrize("name", CURVES)
def test_line_and_band_match_the_closed_form(name, ax):
    plot, curves = CURVES[name]
    assert plot(ax=ax, ci_prob=0.8) is ax and ax.get_xlabel() and ax.get_ylabel()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), curves.mean(axis=0), atol=1e-7)
    corners = ax.collections[0].get_paths()[0].vertices
    ends = [np.sort(corners[corners[:, 0] == x, 1])[[0, -1]] for x in ax.lines[0].get_xdata()]
    np.testing.assert_allclose(ends, np.quantile(curves, [0.1, 0.9], axis=0).T, atol=1e-7)


def test_simultaneous_band_holds_whole_curves(rng):
    curves = rng.normal(size=(2, 5000, 20)).cumsum(axis=-1)
    lower, upper = band(curves[0], 0.9, simultaneous=True)
    held = np.all((lower <= curves[1]) & (curves[1] <= upper), axis=1)
    assert held.mean() == pytest.approx(0.9, abs=0.025)


def test_calibration_shows_a_shifted_sample(ax):
    y = stats.lognorm(1).ppf((np.arange(1000) + 0.5) / 1000)
    levels, excess = STANDARD.plot_calibration(1.3 * y, ax=ax).lines[-1].get_data()
    expected = stats.norm.cdf(stats.norm.ppf(levels) - np.log(1.3)) - levels
    np.testing.assert_allclose(excess, expected, atol=1 / 1000)
