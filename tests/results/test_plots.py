import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_quantile as pq
from pymc_quantile.common.bands import band

LEVELS, X = np.array([0.2, 0.5, 0.8]), np.array([0.5, 1.0, 2.0])
CURVES = {
    "quantiles": (lambda f, **k: f.plot_quantiles(LEVELS, **k), lambda f: f.quantile(LEVELS)),
    "density": (lambda f, **k: f.plot_density(X, **k), lambda f: f.pdf(X)),
    "cdf": (lambda f, **k: f.plot_cdf(X, **k), lambda f: f.cdf(X)),
    "lorenz": (lambda f, **k: f.plot_lorenz(LEVELS, **k), lambda f: f.lorenz(LEVELS)),
    "draws": (lambda f, **k: f.plot_draws(levels=LEVELS, **k), lambda f: f.quantile(LEVELS)),
    "shift": (lambda f, **k: pq.plot_shift(f, f, X, **k), lambda f: pq.shift_function(f, f, X)),
    "comparison": (
        lambda f, **k: pq.plot_comparison(f, f, LEVELS, **k),
        lambda f: pq.comparison_distribution(f, f, LEVELS),
    ),
}


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.mark.parametrize("name", CURVES)
def test_line_and_band_are_the_posteriors(name, ax, lognormal_fit):
    plot, compute = CURVES[name]
    assert plot(lognormal_fit, ax=ax, ci_prob=0.8) is ax and ax.get_xlabel() and ax.get_ylabel()
    draws = compute(lognormal_fit).values
    np.testing.assert_allclose(ax.lines[0].get_ydata(), draws.mean(axis=(0, 1)), atol=1e-12)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        np.quantile(draws, 0.9, axis=(0, 1)).max()
    )


def test_simultaneous_band_holds_whole_curves(rng):
    curves = rng.normal(size=(2, 5000, 20)).cumsum(axis=-1)
    lower, upper = band(curves[0], 0.9, simultaneous=True)
    assert np.mean(np.all((lower <= curves[1]) & (curves[1] <= upper), axis=1)) == pytest.approx(
        0.9, abs=0.025
    )


def test_calibration_shows_a_shifted_sample(ax, lognormal_fit, lognormal_sample):
    for factor in (1, 1.3):
        lognormal_fit.plot_calibration(factor * lognormal_sample[:500], ax=ax)
    assert np.abs(ax.lines[1].get_ydata()).max() < 0.07 and ax.lines[3].get_ydata().min() < -0.15


def test_regression_plots(ax, engel_fits, shops_fit):
    engel_fit = engel_fits["joint"]
    panels = engel_fit.plot_coefficients(LEVELS)
    assert [panel.get_title() for panel in panels] == ["Intercept", "income"]
    np.testing.assert_allclose(
        panels[1].lines[0].get_ydata(),
        engel_fit.coefficients(LEVELS)[..., 1].mean(("chain", "draw")),
    )
    line = shops_fit.plot_quantiles("x", [0.5], at={"kind": "b", "shop": 3}, ax=ax).lines[0]
    expected = shops_fit.predict(
        {"x": line.get_xdata(), "kind": ["b"] * 100, "shop": [3] * 100}, 0.5
    )
    np.testing.assert_allclose(line.get_ydata(), expected[0.5])
    assert np.abs(engel_fit.plot_calibration().lines[-1].get_ydata()).max() < 0.06
