"""Fixed effects, surfaces, monotone curves and shrunk terms."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.regression.formulas.group_means import GroupMeans
from pymc_quantile.sklearn import PyramidRegressor

QUICK = {"chains": 1, "draws": 400, "cores": 1, "random_seed": 0, "progressbar": False}
DRAWS = ("chain", "draw")


@pytest.fixture(scope="module")
def panel():
    """Return 300 people over 12 years, whose effects go with x.

    The true slope is one. Pooled effects give about 1.3.
    """
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"person": np.arange(1200) // 4, "year": rng.integers(12, size=1200)})
    rows["ability"] = rng.normal(size=300)[rows["person"]]
    effects = rows["ability"] + rng.normal(size=12)[rows["year"]]
    rows["x"] = effects + rng.normal(size=1200)
    return rows.assign(y=rows["x"] + effects + rng.normal(size=1200))


@pytest.fixture(scope="module")
def fixed(panel):
    """Return the two-way fixed-effects fit of `panel`."""
    return pq.fit_regression("y ~ x + fe(person) + fe(year)", panel, **QUICK)


def test_least_squares_on_the_means_is_that_on_dummies(panel):
    codes = {name: panel[name].to_numpy() for name in ("person", "year")}
    x = panel[["x"]].to_numpy()
    means = GroupMeans(codes, x, ["x"], np.ones(1200)).columns(codes)
    dummies = pd.get_dummies(panel[list(codes)].astype(str)).to_numpy(float)
    slopes = [
        np.linalg.lstsq(np.column_stack([x, np.ones(1200), others]), panel["y"])[0][0]
        for others in (means, dummies)
    ]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-8)


def test_the_slope_is_the_one_within_groups_and_the_means_stay_hidden(fixed):
    slopes = fixed.coefficients([0.2, 0.5, 0.8]).sel(term="x")
    assert np.all(abs(slopes.mean(DRAWS) - 1) < 4 * slopes.std(DRAWS)) and slopes.std() < 0.07
    assert list(fixed.summary(0.5).loc[0.5].index) == fixed.terms == ["Intercept", "x"]
    np.testing.assert_allclose(fixed.effect("x", 0.5)[..., 0], slopes.sel(level=0.5), rtol=1e-4)
    assert list(fixed.equal_slopes().index) == ["x"]


def test_group_effects_hold_their_means_and_the_fit_is_saved(fixed, panel, tmp_path):
    effects = fixed.group_effects("person", 0.5).mean(DRAWS).values.ravel()
    line = stats.linregress(effects, panel["ability"][::4])
    # An error in the slope of x moves all effects together, in proportion to their ability.
    error = np.hypot(line.stderr, float(fixed.coefficients(0.5).sel(term="x").std()))
    assert abs(line.slope - 1) < 4 * error and line.rvalue > 0.8
    fixed.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        pq.load(tmp_path / "fit.nc").predict(panel[:9]), fixed.predict(panel[:9])
    )


def test_new_groups_vary_as_the_fitted_ones_do(fixed, panel):
    """Half of an effect's variance goes with x. Without that half, the shares are near 0.75."""
    rows = panel[::4]  # one for each person
    bounds = fixed.predict(rows, [0.05, 0.95], groups="population")
    strangers = rows.assign(person=-1 - rows.index, year=-1 - rows.index)
    centiles = fixed.centile(strangers).mean(DRAWS)
    shares = [rows["y"].between(bounds[0.05], bounds[0.95]), abs(centiles - 0.5) < 0.45]
    error = (0.09 / 300) ** 0.5
    np.testing.assert_allclose(np.mean(shares, axis=1), 0.9, atol=3 * error)


def test_what_fixed_effects_cannot_do_is_named(panel):
    with pytest.raises(ValueError, match=r"`ability` is absorbed by fe\(person\)"):
        pq.fit_regression("y ~ x + ability + fe(person)", panel)
    with pytest.raises(ValueError, match=r"write fe\(person\)"):
        pq.fit_regression("y ~ x + C(person)", panel)
    with pytest.raises(ValueError, match="Dask cannot be combined with `fe`"):
        pq.fit_regression("y ~ x + fe(person)", dd.from_pandas(panel, npartitions=2))


def test_a_function_of_the_users_keeps_its_name(panel):
    def fe(values):
        return 2 * values

    assert pq.fit_regression("y ~ fe(x)", panel, **QUICK).terms == ["Intercept", "fe(x)"]


def test_a_periodic_surface_finds_what_two_curves_cannot(rng, ax):
    hour, heat = rng.uniform(0, [24, 1], (3000, 2)).T
    rows = pd.DataFrame({"hour": hour, "heat": heat})
    rows["y"] = 4 * (heat - 0.5) * np.sin(np.pi * hour / 12) + rng.normal(0, 0.5, 3000)
    fit = pq.fit_regression("y ~ te(hour, heat, period=(24, None))", rows[:800], **QUICK)
    score = fit.score(rows[800:], 0.5).loc[0.5]
    # The true median's loss is 0.2, and fitting some 20 parameters to 800 rows adds about 2%.
    assert abs(score["loss"] - 1.02 * 0.5 * stats.norm.pdf(0)) < 4 * score["se"]
    ends = fit.predict({"hour": [1, 25], "heat": [0.9, 0.9]}, 0.5)[0.5]
    assert ends[0] == pytest.approx(ends[1])
    assert fit.plot_surface("hour", "heat", ax=ax).get_ylabel() == "heat"


def test_scores_and_tables_are_those_of_their_definitions(fixed, panel):
    plain = pq.fit_regression("y ~ 1", panel, **QUICK)
    residuals = panel["y"] - fixed.predict(panel, 0.8)[0.8]
    losses = residuals * (0.8 - (residuals < 0))
    by_person = losses.groupby(panel["person"]).mean()
    expected = [losses.mean(), stats.sem(by_person, ddof=0), np.mean(residuals < 0)]
    np.testing.assert_allclose(fixed.score(panel, 0.8).iloc[0, :3], expected)
    assert abs(plain.score(panel, 0.8)["skill"].item()) < 0.01
    table = pq.coefficient_table({"plain": plain, "fixed": fixed}, 0.5).loc[(0.5, "x")]
    assert table["plain"].isna().all()
    assert table["fixed", "sd"] == fixed.summary(0.5).loc[(0.5, "x"), "sd"]


@pytest.mark.parametrize(("word", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_every_draw_of_a_monotone_curve_keeps_its_direction(word, sign, rng, tmp_path):
    rows = pd.DataFrame({"x": rng.uniform(0, 6, 400), "g": np.arange(400) % 20})
    rows["y"] = (
        sign * np.tanh(rows["x"]) + rng.normal(0, 0.2, 20)[rows["g"]] + rng.normal(0, 0.2, 400)
    )
    pq.fit_regression(f"y ~ s(x, {word}=True) + (1 | g)", rows, **QUICK).save(tmp_path / "fit.nc")
    fit = pq.load(tmp_path / "fit.nc")
    grid = pd.DataFrame({"x": np.linspace(0, 6, 150), "g": 3})
    assert (sign * fit.quantile([0.1, 0.5, 0.9], grid)).diff("obs").min() > -1e-9
    assert (sign * fit.curve("x")).diff("x").min() > -1e-9
    rise = fit.effect("x", 0.5, values=(0.5, 4))
    assert abs(sign * rise.mean() - np.tanh(4) + np.tanh(0.5)) < 4 * rise.std() < 0.4
    with pytest.raises(ValueError, match="cannot be kept monotone"):
        pq.fit_regression(f"y ~ s(x, {word}=True) + I(x ** 2)", rows)


def test_a_treatment_beside_more_shrunk_confounders_than_rows(rng, tmp_path):
    factors = rng.normal(size=(150, 3))
    columns = factors @ rng.normal(size=(3, 220)) + rng.normal(size=(150, 220))
    rows = pd.DataFrame(columns).add_prefix("c")
    rows = rows.assign(same=1.0, twin=rows["c0"], kind=["a", "b", "c"] * 50)
    rows["dose"] = factors[:, 0] + rng.normal(size=150)
    rows["y"] = rows["dose"] + 3 * factors[:, 0] + rng.normal(size=150)
    fit = pq.fit_regression("y ~ dose + shrink(.)", rows, **QUICK)
    slope = fit.coefficients(0.5).sel(term="dose")
    assert fit.terms == ["Intercept", "dose"]
    assert abs(slope.mean() - 1) < 4 * slope.std() < 1  # Without the columns it is 2.5.
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        pq.load(tmp_path / "fit.nc").predict(rows[:5]), fit.predict(rows[:5])
    )
    with pytest.raises(ValueError, match="is shrunk"):
        fit.test("c0")


def test_the_estimator_shrinks_to_coefficients_that_it_predicts_by(rng):
    x = rng.normal(size=(200, 30))
    slopes = rng.normal(size=30)
    model = PyramidRegressor(shrink=True, chains=1, draws=200, random_state=0)
    model.fit(x, x @ slopes + rng.normal(size=200))
    # A median's slope has an sd of about 1.25 / sqrt(170).
    np.testing.assert_allclose(model.coef_, slopes, atol=4 * 0.096)
    np.testing.assert_allclose(model.predict(x), model.intercept_ + x @ model.coef_, atol=0.3)
