"""Point masses, thin tails, lags and odd names, each with its right value."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pymc_quantile as pq
from tests.support import assert_uniform, training_of

QUICK = {"chains": 1, "draws": 400, "cores": 1, "random_seed": 1, "progressbar": False}
DRAWS = ("chain", "draw")


def elpd(fit):
    """Return a fit's expected log predictive density, under either series of ArviZ."""
    loo = fit.loo()
    return loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo


def test_a_counts_cdf_is_each_groups_share_with_its_binomial_error(rng):
    g = np.arange(3000) % 2
    y = rng.poisson(2 * (1 + g))
    fit = pq.fit_regression("y ~ g", {"g": g, "y": y}, **QUICK)
    draws = fit.cdf([0, 1, 2.5], {"g": [0, 1]})
    shares = (y.reshape(-1, 2, 1) <= [0, 1, 2]).mean(0)
    errors = np.sqrt(shares * (1 - shares) / 1500)
    np.testing.assert_array_less(np.abs(draws.mean(DRAWS) - shares), 0.4 * errors)
    np.testing.assert_allclose(draws.std(DRAWS), errors, rtol=0.2)
    np.testing.assert_allclose(fit.cdf(0, {"g": [1]})[..., 0, 0], draws[..., 1, 0])


def test_the_chance_of_zero_follows_a_covariate(rng):
    x = rng.normal(size=2000)
    rows = np.array([-1.0, 0, 1])
    y = rng.lognormal(0.3 * x) * (rng.random(2000) > special.expit(-1.7 - x))
    draws = pq.fit_regression("y ~ x", {"x": x, "y": y}, **QUICK).exceedance(0, {"x": rows})[..., 0]
    np.testing.assert_array_less(
        np.abs(draws.mean(DRAWS) - special.expit(1.7 + rows)), 4 * draws.std(DRAWS)
    )


@pytest.mark.parametrize("far", [[30_000], 1000 * np.arange(1, 9), [-1e12, 1e12]])
def test_far_values_do_not_merge_the_others(far, rng):
    y = rng.normal(0.5, 0.1, 1000)
    y[:40] = np.resize(far, 40)
    table = pq.bernstein_von_mises(y, random_seed=0).summary([0.1, 0.9])
    np.testing.assert_array_less(np.abs(table["mean"] - np.quantile(y, [0.1, 0.9])), table["sd"])


def test_small_residuals_from_a_steep_line(rng):
    x = 1.7e9 + rng.uniform(0, 3e7, 1000)
    y = x + rng.exponential(1e-3, 1000)
    fitted = pq.fit_regression("y ~ x", {"x": x, "y": y}, **QUICK).predict(None, [0.1, 0.9])
    np.testing.assert_allclose((y[:, None] < fitted.values).mean(axis=0), [0.1, 0.9], atol=0.02)


@pytest.mark.filterwarnings("error")
def test_thin_levels_warn_by_term_and_only_where_they_matter(rng):
    g = np.where(np.arange(1000) < 12, "b", "a")
    fit = pq.fit_regression("y ~ g", {"g": g, "y": rng.exponential(size=1000)}, **QUICK)
    with pytest.warns(UserWarning, match=r"level 0.95.*`g\[b\]`.*about 0.6"):
        fit.summary([0.5, 0.95])
    fit.summary([0.3, 0.7]), fit.quantile(0.95, {"g": ["a"]})
    pq.fit_regression("foodexp ~ income", pq.datasets.engel(), **QUICK).summary()


@pytest.mark.filterwarnings("error")
def test_tight_clusters_count_as_one_each_beyond_a_level(rng):
    unit = np.arange(3000) % 30
    loose = rng.normal(size=3000)
    for fit in (
        lambda y: pq.fit_quantiles(y, clusters=unit, **QUICK),
        lambda y: pq.fit_regression("y ~ 1", {"y": y}, clusters=unit, **QUICK),
    ):
        fit(loose).summary([0.99])
        with pytest.warns(UserWarning, match="Too few.*level 0.99"):
            fit(loose[unit] + 0.1 * loose).summary([0.99])


def test_a_spline_warns_far_outside_its_range(rng):
    data = {"age": rng.uniform(2, 16, 300), "y": rng.normal(size=300)}
    fit = pq.fit_regression("y ~ bs(age, df=7)", data, **QUICK)
    with pytest.warns(UserWarning, match="age.*At 20 it is extrapolated"):
        fit.predict({"age": [16.1, 20]}, 0.5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x.shift(1)",
        "y ~ x + x.shift(2, fill_value=0):z",
        "y.diff() ~ x.rolling(3).mean()",
        "y ~ np.log(z) + x.rank()",
        "np.sqrt(y) ~ I(x.cumsum() ** 2)",
    ],
)
def test_terms_come_before_rows_are_dropped_as_in_patsy(formula, rng):
    data = pd.DataFrame(rng.normal(0.7, 1, (200, 3)), columns=list("xyz"))
    data = data.mask(rng.random((200, 3)) < [0.05, 0.3, 0])
    y, x = patsy.dmatrices(formula, data, return_type="dataframe")
    training = training_of(formula, data)
    np.testing.assert_array_equal(training.index, x.index)
    np.testing.assert_allclose(np.sort(training.design.x), np.sort(x.values[:, 1:]))
    np.testing.assert_allclose(training.design.y, y.values[:, 0])


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_dropped_row_needs_no_label(rng):
    data = pd.DataFrame({"y": rng.normal(size=300), "school": np.arange(300) // 6 * 1.0})
    data[:10] = np.nan
    whole, clean = (
        pq.fit_regression("y ~ 1", table, clusters="school", **QUICK).coefficients(0.5)
        for table in (data, data.dropna())
    )
    np.testing.assert_array_equal(whole, clean)


@pytest.mark.slow
@pytest.mark.parametrize(("slopes", "clusters"), [(1, None), (12, None), (1, np.arange(400) % 50)])
def test_equal_slopes_gives_uniform_p_values(slopes, clusters, rng):
    def p_value():
        data = pd.DataFrame(rng.normal(size=(400, slopes))).add_prefix("x")
        data["y"] = rng.gamma(3, size=400) + (
            0 if clusters is None else rng.normal(size=50)[clusters]
        )
        fit = pq.fit_regression("y ~ .", data, clusters=clusters, **QUICK | {"draws": 20})
        return fit.equal_slopes()["p_value"].iloc[-1]

    assert_uniform([p_value() for _ in range(60)])


def test_loo_of_counts_is_that_of_the_rows(rng):
    x = rng.integers(0, 5, 1000)
    rows = pd.DataFrame({"x": x, "y": (x + rng.normal(0, 2, 1000)).round()})
    table = rows.value_counts().rename("n").reset_index()
    counted = pq.fit_regression("y ~ x", table, weights="n", **QUICK)
    assert elpd(counted) == pytest.approx(elpd(pq.fit_regression("y ~ x", rows, **QUICK)), abs=0.1)


@pytest.mark.slow
def test_loo_by_cluster_charges_for_terms_that_only_fit_their_own_clusters(rng):
    unit = np.arange(900) % 30
    data = pd.DataFrame(rng.normal(size=(30, 10))[unit]).add_prefix("x")
    data["y"] = rng.normal(size=30)[unit] + rng.normal(size=900)
    plain, rich = (
        elpd(pq.fit_regression(f, data, clusters=unit, **QUICK)) for f in ("y ~ 1", "y ~ .")
    )
    # Half of the variance belongs to 30 clusters, so a row's mean log-density varies by 0.07.
    assert plain / 900 == pytest.approx(-stats.norm(0, 2**0.5).entropy(), abs=0.25) and rich < plain


def test_loo_refuses_what_would_fill_the_memory():
    fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), weights=10**4, **QUICK)
    with pytest.raises(ValueError, match="2,350,000 observations"):
        fit.loo()


def test_fits_of_other_data_with_one_seed_are_independent(rng):
    samples = rng.normal(size=(2, 600))
    for draws in (
        lambda y: pq.fit_regression("y ~ 1", {"y": y}, **QUICK).coefficients(0.5),
        lambda y: pq.fit_quantiles(y, sampling_weights=1, **QUICK).quantile(0.5),
        lambda y: pq.bernstein_von_mises(y, random_seed=1).quantile(0.5),
    ):
        assert abs(np.corrcoef([draws(y).values.ravel() for y in samples])[0, 1]) < 4 / 400**0.5


def test_the_fit_check_names_the_term_that_wants_a_curve(rng, ax):
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("xyz")).eval("y = y + z + x**2")
    line, curve = (pq.fit_regression(f, data, **QUICK) for f in ("y ~ z + x", "y ~ z + I(x**2)"))
    assert "FAILED" in repr(line) and "s(x)" in repr(line) and "check: passed" in repr(curve)
    middle = line.plot_calibration(ax=ax).lines[3]
    rows = data["x"].between(*data["x"].quantile([0.4, 0.6]))
    share = np.mean((data["y"] < line.predict(levels=0.5)[0.5])[rows])
    assert (
        np.interp(0.5, *middle.get_data()) == pytest.approx(share - 0.5, abs=0.05) and share > 0.6
    )


@pytest.mark.parametrize("name", ["obs", "draw", "chain", "Acid.Conc."])
def test_any_name_will_do(name, rng, tmp_path):
    data = pd.DataFrame(rng.normal(size=(80, 2)), columns=[name, "other"])
    for formula in (f"{name} ~ other", f"other ~ {name}"):
        pq.fit_regression(formula, data, **QUICK).save(tmp_path / "fit.nc")
        assert pq.load(tmp_path / "fit.nc").idata["log_likelihood"].sizes["obs"] == 80


def test_a_dot_is_every_other_column(tmp_path):
    data = sm.datasets.stackloss.load_pandas().data.assign(n=2)
    pq.fit_regression("STACKLOSS ~ . - ACIDCONC", data, weights="n", **QUICK).save(
        tmp_path / "a.nc"
    )
    assert pq.load(tmp_path / "a.nc").terms == ["Intercept", "AIRFLOW", "WATERTEMP"]


def test_a_namesake_of_a_transform_is_not_replaced_in_silence():
    with pytest.warns(UserWarning, match="not your own `scale`"):
        training_of("foodexp ~ scale(income)", pq.datasets.engel(), scale=lambda x: x / 1000)


def test_threads_do_not_silence_later_warnings(lognormal_fit):
    with pytest.warns(UserWarning, match="extrapolated"):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: lognormal_fit.summary([0.1, 0.5, 0.9]), range(48)))
        lognormal_fit.quantile(1e-9)


def test_a_rounded_top_code_starts_where_pymcs_censoring_does(rng):
    y = rng.normal(10, 2, 4000).round().clip(None, 11)
    fit = pq.fit_quantiles(y, censored=y == 11, **QUICK | {"tune": 100}).cdf(10.45)
    assert float(fit.mean()) == pytest.approx(stats.norm.cdf(0.225), abs=4 * (0.25 / 4000) ** 0.5)
    data = {"y": y[:200]}
    rows = pq.fit_regression(
        "y ~ 1", data, censored=y[:200] == 11, **QUICK | {"draws": 10, "tune": 10}
    )
    assert set(rows.training.lower[y[:200] == 11]) == {10.5}


def test_a_far_value_in_a_rare_category_leaves_the_other_terms_alone(rng):
    data = pd.DataFrame(
        {"x": rng.normal(size=200), "rare": np.arange(200) < 8, "y": rng.normal(size=200)}
    )
    data.loc[0, "y"] = 1e9
    with pytest.warns(UserWarning, match="Too few rows"):
        table = pq.fit_regression("y ~ x + rare", data, **QUICK).summary([0.25, 0.5, 0.75])
    assert table["sd"].drop("rare", level="term").max() < 0.2  # They are about 0.1.
