"""What a regression's plots draw, against statsmodels and closed forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pymc_quantile as pq

LEVELS = [0.2, 0.5, 0.8]


def half_widths(panel, band=0):
    """Return half the width of a panel's band at each of its points."""
    corners = panel.collections[band].get_paths()[0].vertices
    return np.array([np.ptp(corners[corners[:, 0] == x, 1]) / 2 for x in np.unique(corners[:, 0])])


def test_coefficients_are_near_statsmodels(engel_fits, ax):
    formula = "foodexp ~ income"
    engel = pq.datasets.engel()
    engel_fits["robust"].plot_coefficients(LEVELS, terms="income", least_squares=True, ax=ax)
    exact = [smf.quantreg(formula, engel).fit(level).params["income"] for level in LEVELS]
    assert ax.get_title() == "income"
    np.testing.assert_array_less(np.abs(ax.lines[0].get_ydata() - exact), half_widths(ax))
    assert ax.lines[1].get_ydata()[0] == pytest.approx(
        smf.ols(formula, engel).fit().params["income"]
    )


def test_quantile_curves_follow_the_truth_at_the_chosen_row(shops, shops_fit, ax):
    x, y = (
        shops_fit.plot_quantiles("x", [0.5], at={"kind": "b", "shop": 3}, ax=ax).lines[0].get_data()
    )
    exact = smf.ols("y ~ np.log(x) + kind + C(shop)", shops).fit()
    expected = exact.predict({"x": x, "kind": ["b"] * 100, "shop": [3] * 100})
    np.testing.assert_array_less(np.abs(y - expected), half_widths(ax, 1))


def test_calibration_stays_within_kolmogorovs_bound(engel_fits, ax):
    excess = engel_fits["joint"].plot_calibration(ax=ax).lines[-1].get_ydata()
    assert np.abs(excess).max() < stats.kstwo.ppf(0.9, 235)
    # The band is the binomial's, widened to hold whole curves.
    assert 1.645 < half_widths(ax).max() / np.sqrt(0.25 / 235) < 3.2


def test_many_levels_make_a_centile_chart_that_says_what_is_held(shops_fit, ax):
    shops_fit.plot_quantiles("x", at={"kind": "b"}, ax=ax)
    texts = [text.get_text() for text in ax.texts]
    assert len(ax.collections) == 1 and "50%" in texts  # Only the rows are drawn, and no band.
    assert texts[-1] == "A typical group\nAt kind = b"


def test_a_binary_covariate_is_shown_at_its_two_values_and_dummies_fit_a_page(rng, ax):
    rows = {"y": rng.normal(size=3000), "on": np.arange(3000) % 2, "k": rng.integers(40, size=3000)}
    fit = pq.fit_regression("y ~ on + C(k)", rows, chains=1, draws=100, random_seed=0)
    assert list(fit.plot_quantiles("on", 0.5, ax=ax).lines[0].get_xdata()) == [0, 1]
    panels = fit.plot_coefficients(LEVELS)
    assert len(panels) == 41 and max(panels[0].figure.get_size_inches()) <= 14
