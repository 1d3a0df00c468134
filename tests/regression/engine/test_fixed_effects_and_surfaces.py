import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.regression.formulas.group_means import GroupMeans

QUICK = {"chains": 1, "draws": 400, "cores": 1, "random_seed": 0, "progressbar": False}
DRAWS = ("chain", "draw")


@pytest.fixture(scope="module")
def panel():
    """The true slope is one. Pooled effects give about 1.3, since they go with x."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"person": np.arange(1200) // 4, "year": rng.integers(12, size=1200)})
    rows["ability"] = rng.normal(size=300)[rows["person"]]
    effects = rows["ability"] + rng.normal(size=12)[rows["year"]]
    rows["x"] = effects + rng.normal(size=1200)
    return rows.assign(y=rows["x"] + effects + rng.normal(size=1200))


@pytest.fixture(scope="module")
def fixed(panel):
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
    found = fixed.group_effects("person", 0.5).mean(DRAWS).values.ravel()
    line = stats.linregress(found, panel["ability"][::4])
    assert abs(line.slope - 1) < 4 * line.stderr and line.rvalue > 0.8
    fixed.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        pq.load(tmp_path / "fit.nc").predict(panel[:9]), fixed.predict(panel[:9])
    )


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
    found = fit.score(rows[800:], 0.5).loc[0.5]
    # The true median's loss is 0.2, and fitting some 20 parameters to 800 rows adds about 2%.
    assert abs(found["loss"] - 1.02 * 0.5 * stats.norm.pdf(0)) < 4 * found["se"]
    ends = fit.predict({"hour": [1, 25], "heat": [0.9, 0.9]}, 0.5)[0.5]
    assert ends[0] == pytest.approx(ends[1])
    assert fit.plot_surface("hour", "heat", ax=ax).get_ylabel() == "heat"


def test_scores_and_tables_are_those_of_their_definitions(fixed, panel):
    plain = pq.fit_regression("y ~ 1", panel, **QUICK)
    residuals = panel["y"] - fixed.predict(panel, 0.8)[0.8]
    losses = residuals * (0.8 - (residuals < 0))
    expected = [losses.mean(), stats.sem(losses, ddof=0), np.mean(residuals < 0)]
    np.testing.assert_allclose(fixed.score(panel, 0.8).iloc[0, :3], expected)
    assert abs(plain.score(panel, 0.8)["skill"].item()) < 0.01
    table = pq.coefficient_table({"plain": plain, "fixed": fixed}, 0.5).loc[(0.5, "x")]
    assert table["plain"].isna().all()
    assert table["fixed", "sd"] == fixed.summary(0.5).loc[(0.5, "x"), "sd"]
