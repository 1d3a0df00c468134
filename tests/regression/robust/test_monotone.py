"""A monotone fit's quantiles are monotone: between the levels, in the tails and on point masses."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special

import pymc_quantile as pq
from pymc_quantile.regression.robust.monotone import isotonic
from tests.regression.engine.solving import short_fit

LEVELS = [1e-7, 0.0004, 0.013, 0.08, 0.27, 0.5, 0.66, 0.94, 0.995, 0.9997, 1 - 1e-7]
RESPONSES = {
    "zeros": lambda x, noise: np.maximum(0.4 * x + np.sin(1.5 * x) - 1 + 0.6 * noise, 0),
    "counts": lambda x, noise: np.floor(np.exp(0.1 * x + 0.4 * np.sin(1.5 * x) + 0.5 * noise)),
    "steep": lambda x, noise: 20 * special.expit(8 * (x - 5)) + (0.3 + 2 * (x > 5)) * noise,
    "narrowing": lambda x, noise: 0.3 * x + (2.2 - 0.2 * x) * noise,
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_isotonic_curves_are_scipys(rng):
    curves = rng.normal(size=(5, 3, 12)) * rng.lognormal(0, 2, (5, 3, 1))
    curves += rng.normal(0, 99, (5, 3, 1))
    weights = rng.uniform(1, 3, 12)
    expected = np.apply_along_axis(
        lambda y: optimize.isotonic_regression(y, weights=weights).x, -1, curves
    )
    np.testing.assert_allclose(isotonic(curves, weights), expected, atol=1e-9)


@pytest.mark.parametrize(("word", "sign"), [("increasing", 1), ("decreasing", -1)])
@pytest.mark.parametrize("response", RESPONSES.values(), ids=RESPONSES)
def test_no_draw_of_any_quantile_or_chance_turns_back(response, word, sign, rng):
    x = rng.uniform(0, 10, 500)
    z = rng.normal(size=500)
    rows = {"x": sign * x, "z": z, "y": response(x, rng.normal(size=500) + 0.3 * z)}
    fit = short_fit(f"y ~ s(x, {word}=True) + z", rows, draws=40)
    grid = pd.DataFrame({"x": sign * np.linspace(-0.3, 10.3, 150), "z": 1.5})
    quantiles = fit.quantile(LEVELS, grid)
    assert quantiles.diff("obs").min() > -1e-7 and quantiles.diff("level").min() >= 0
    assert fit.cdf([0, 1, 2.5], grid).diff("obs").max() < 1e-7
    assert np.diff(fit.predict(grid, LEVELS), axis=0).min() > -1e-7


def test_its_cdf_and_density_go_with_its_quantiles_after_saving(rng, tmp_path):
    x = rng.uniform(0, 10, 300)
    rows = {"x": x, "y": RESPONSES["narrowing"](x, rng.normal(size=300))}
    short_fit("y ~ s(x, increasing=True)", rows, draws=5).save(tmp_path / "fit.nc")
    fit = pq.load(tmp_path / "fit.nc")
    levels = special.expit(np.linspace(-18, 18, 6000))
    y = fit.quantile(levels, {"x": [4]}).values[0, 0, 0]
    np.testing.assert_allclose(fit.cdf(y, {"x": [4]})[0, 0, 0], levels, rtol=1e-6)
    totals = integrate.cumulative_trapezoid(fit.pdf(y, {"x": [4]})[0, 0, 0], y)
    np.testing.assert_allclose(totals, levels[1:] - levels[0], atol=5e-3)


def test_a_free_slope_for_each_group_is_named(rng):
    rows = {"x": rng.normal(size=200), "g": np.arange(200) % 10, "y": rng.normal(size=200)}
    with pytest.warns(UserWarning, match="monotone only in a typical group"):
        short_fit("y ~ s(x, increasing=True) + (x | g)", rows, draws=5)
