"""Rows with responses are read as the fit read its own: with their gaps, censoring and design."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.interop.inference_data import PYMC_6, groups_of, make_idata
from tests.regression.engine.solving import short_fit
from tests.regression.test_properties import INDEXES


@pytest.fixture(scope="module")
def rows():
    """Return a line in 40 groups, with a copy of its response of which a third is censored."""
    rng = np.random.default_rng(3)
    x, noise, limits = rng.normal(size=(3, 1600))
    table = pd.DataFrame({"x": x, "y": x + noise, "g": np.arange(1600) % 40})
    return table.assign(seen=np.minimum(table["y"], limits + 0.7), lost=table["y"] > limits + 0.7)


@pytest.fixture(scope="module")
def censored(rows):
    """Return the fit of the first half's censored response."""
    return short_fit("seen ~ x", rows[:800], draws=100, censored="lost")


def test_rows_with_missing_values_are_dropped(rows, ax):
    fit = short_fit("np.log(y + 9) ~ np.sqrt(x + 9) + (1 | g)", rows[:800], draws=50)
    spoiled = rows[800:].astype({"g": float})
    spoiled.loc[800:804, ["y", "x", "g"]] = np.where(np.eye(5, 3), np.nan, 1.0)
    spoiled.loc[803, "y"] = spoiled.loc[804, "x"] = -10
    with pytest.warns(UserWarning, match="Dropped 5 of 800"):
        pd.testing.assert_frame_equal(fit.score(spoiled), fit.score(rows[805:]))
    with pytest.warns(UserWarning, match="Dropped 5 of 800"):
        assert fit.centile(spoiled).equals(fit.centile(rows[805:]))
    with pytest.warns(UserWarning, match="Dropped 4 of 800"):
        fit.plot_calibration(data=spoiled, groups="population", ax=ax)


def test_the_calibration_of_censored_rows_is_kaplan_and_meiers(censored, rows, ax, tmp_path):
    censored.save(tmp_path / "fit.nc")
    excess = pq.load(tmp_path / "fit.nc").plot_calibration(data=rows[800:], ax=ax).lines[-1]
    # The fitted and the held-out rows each add their noise. Taken as seen, the gap is over 0.2.
    assert np.abs(excess.get_ydata()).max() < stats.kstwobign.ppf(0.999) * (2 / 500) ** 0.5
    with pytest.raises(ValueError, match="Add the column 'lost'"):
        censored.plot_calibration(data=rows.drop(columns="lost"), ax=ax)


def test_the_centiles_of_censored_rows_average_a_half(censored, rows):
    with pytest.warns(UserWarning, match="of the rows are censored"):
        assert float(censored.centile(rows[800:]).mean()) == pytest.approx(0.5, abs=0.06)
    with pytest.warns(UserWarning, match="All are taken as seen"):
        assert censored.centile(rows[800:].drop(columns="lost")).mean() < 0.44


def test_the_calibration_of_new_rows_follows_their_sampling_weights(rows, ax):
    is_drawn = (rows["y"] > rows["x"]) | (rows.index % 3 == 0)
    drawn = rows[is_drawn].assign(w=np.where(rows["y"] > rows["x"], 1, 3)[is_drawn])
    fit = short_fit("y ~ x", drawn[::2], draws=100, sampling_weights="w")
    excess = fit.plot_calibration(data=drawn[1::2], ax=ax).lines[-1].get_ydata()
    # Without the weights the gap at the median is 0.25.
    assert np.abs(excess).max() < stats.kstwobign.ppf(0.999) * (2 / 400) ** 0.5


def test_one_cluster_gives_a_score_no_standard_error(rows):
    fit = short_fit("y ~ x", rows, draws=50, clusters="g")
    with pytest.warns(UserWarning, match="one cluster, so `se` is NaN"):
        assert np.isnan(fit.score(rows[rows["g"] == 3], 0.5)["se"].item())


def test_a_grouping_that_is_also_a_term_has_a_typical_group(rng):
    week = np.repeat(np.arange(40), 12)
    shocks = rng.normal(0, 2, 40)
    shocks[20] = 5
    y = 50 - 0.5 * week + shocks[week] + rng.normal(size=480)
    fit = short_fit("y ~ week + (1 | week)", {"week": week, "y": y})
    own, typical, mixed = (
        fit.predict({"week": [20]}, [0.1, 0.5, 0.9], groups=groups).to_numpy()[0]
        for groups in ("own", "typical", "population")
    )
    assert own[1] == pytest.approx(45, abs=1.5)
    assert typical[1] == pytest.approx(40 + shocks.mean(), abs=1)
    assert np.ptp(mixed) == pytest.approx(2.563 * np.hypot(shocks.std(), 1), rel=0.2)


def test_a_chart_at_one_category_makes_that_categorys_rows_stand_out(shops, shops_fit, ax):
    dots = shops_fit.plot_quantiles("x", at={"kind": "b"}, ax=ax).collections[0]
    is_dark = dots.get_facecolors()[:, 0] < 0.7
    own = shops.loc[shops["kind"] == "b", ["x", "y"]]
    np.testing.assert_array_equal(dots.get_offsets()[is_dark], own)


@pytest.mark.parametrize("index", INDEXES[:5])
def test_predictive_draws_line_up_with_the_trace_on_any_index(index, rows):
    fit = short_fit("y ~ x", rows[:100].set_axis(index(100)), draws=200)
    draws = fit.sample_predictive(random_seed=0)
    idata = make_idata(groups_of(fit.idata) | {"posterior_predictive": draws.to_dataset()})
    levels = az.loo_pit(idata)["y"] if PYMC_6 else az.loo_pit(idata, y="y")
    np.testing.assert_allclose(levels, fit.centile().mean(("chain", "draw")), atol=0.2)
