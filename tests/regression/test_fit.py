"""`fit_regression` by both methods: its answers, its choice of method and its refusals."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import integrate, stats

import pymc_quantile as pq
from pymc_quantile.regression.joint.density import whitened_log_posterior
from pymc_quantile.reporting import labels
from tests.support import SHORT, assert_mean, assert_same_posterior, training_of

LEVELS = np.array([0.1, 0.5, 0.9])
ENGEL = pq.datasets.engel()
pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")


def coefficients(formula, data, **options):
    """Return a short fit's draws of the coefficients at `LEVELS`."""
    return pq.fit_regression(formula, data, **(SHORT | options)).coefficients(LEVELS).values


def assert_recovers(draws, truth):
    """Assert that the draws are within four sds of the truth, and are not vague."""
    np.testing.assert_array_less(
        np.abs(draws.mean(axis=(0, 1)) - truth), 4 * draws.std(axis=(0, 1))
    )
    assert draws.std(axis=(0, 1)).max() < 0.3


@pytest.fixture(params=["robust", "joint"])
def method(request):
    """Return each method in turn."""
    return request.param


@pytest.fixture
def engel_fit(method, engel_fits):
    """Return the fit of Engel's data by each method in turn."""
    return engel_fits[method]


def test_engel(engel_fit, method):
    summary = engel_fit.summary(LEVELS)
    # quantreg's 90% intervals, by rank inversion.
    slopes = summary["mean"].xs("income", level="term")
    assert np.all((slopes > [0.342, 0.487, 0.649]) & (slopes < [0.451, 0.602, 0.742]))
    ess, r_hat = labels.diagnose(engel_fit.coefficients(LEVELS))
    assert r_hat.max() <= 1.01 and ess.min() >= 400
    np.testing.assert_allclose(summary["ess_bulk"], ess, rtol=0.15)  # an ESS's own error is 4%
    assert np.isnan(engel_fit.idata["sample_stats"]["energy"]).all() == (method == "robust")
    assert engel_fit.idata["sample_stats"]["diverging"].mean() < 0.001
    assert engel_fit.slope_difference(0.1, 0.9).sel(term="income").min() > 0
    assert engel_fit.coefficients(0.3).dims == ("chain", "draw", "level", "term")
    words = {"joint": ["Exponential", "R-hat", "check: passed"], "robust": ["independent draws"]}
    for word in ("foodexp ~ income", f"method: {method}", "assumes", *words[method]):
        assert word in repr(engel_fit)
    assert set(engel_fit.idata["posterior"]) == {
        *("coefficient", "location", "scales", "spacing", "tails", "variation")
    }


def test_no_draw_crosses_at_the_data_or_far_outside(engel_fit):
    data = {"income": [-1e7, -100, 0, 400, 5000, 1e7]}
    assert engel_fit.quantile(np.linspace(0.01, 0.99, 60), data).diff("level").min() > 0


def test_joint_coefficients_are_least_squares_fits_to_the_quantiles(engel_fits):
    engel_fit = engel_fits["joint"]
    projector = np.linalg.pinv(np.column_stack([np.ones(235), ENGEL["income"]]))
    expected = (projector @ engel_fit.quantile(LEVELS).values).swapaxes(2, 3)
    np.testing.assert_allclose(engel_fit.coefficients(LEVELS), expected, rtol=1e-8, atol=1e-8)


def test_predict_cdf_density_and_draws_agree_with_the_quantiles(engel_fit):
    data = pd.DataFrame({"income": [100.0, 900.0]}, index=["poor", "rich"])
    quantiles = engel_fit.quantile(LEVELS, data)
    predicted = engel_fit.predict(data, LEVELS)
    np.testing.assert_allclose(predicted, quantiles.mean(("chain", "draw")))
    assert list(predicted.index) == ["poor", "rich"] and list(predicted.columns) == list(LEVELS)
    np.testing.assert_allclose(engel_fit.cdf(quantiles[0, 0, 1], data)[0, 0, 1], LEVELS)
    np.testing.assert_allclose(engel_fit.exceedance(quantiles[0, 0, 1], data)[0, 0, 1], 1 - LEVELS)
    y = np.linspace(*quantiles.values[0, 0, 1, ::2], 200)
    assert integrate.trapezoid(engel_fit.pdf(y, data[1:])[0, 0, 0], y) == pytest.approx(
        0.8, abs=1e-3
    )
    assert_mean(1.0 * (engel_fit.sample_predictive(data, random_seed=0) < quantiles).values, LEVELS)


def test_loo_is_in_the_datas_units(engel_fit):
    misses = (ENGEL["foodexp"] - engel_fit.predict(levels=0.5)[0.5]).abs()
    for row in misses.nsmallest(2).index:  # Far rows get a floor under their density.
        density = engel_fit.pdf(ENGEL["foodexp"][row], ENGEL[row : row + 1])[..., 0, 0]
        terms = engel_fit.idata["log_likelihood"]["foodexp"]
        np.testing.assert_allclose(terms[..., row], np.log(density))
    assert str(az.loo(engel_fit.idata)) == str(engel_fit.loo())


def test_integer_weights_equal_repeated_rows(rng, method):
    data = ENGEL.assign(count=rng.integers(0, 4, 235))
    repeated = data.loc[data.index.repeat(data["count"])]
    np.testing.assert_allclose(
        coefficients("foodexp ~ income", data, weights="count", method=method),
        coefficients("foodexp ~ income", repeated, method=method),
    )


def test_containers_and_units_do_not_matter_and_nothing_is_compiled_again(method):
    fit = partial(coefficients, "foodexp ~ income", method=method)
    data = ENGEL.round()
    expected = fit(data)
    compiled = len(whitened_log_posterior.signatures)
    for same in (
        data.astype("Int64").set_axis(list("ab" * 117 + "c")),
        data.astype("f4"),
        data.to_dict("list"),
        pl.DataFrame(data.to_dict("list")),
    ):
        np.testing.assert_array_equal(fit(same), expected)
    for scale in (1e-9, 1e9):
        np.testing.assert_allclose(fit(data * [1, scale]) / scale, expected, rtol=1e-6)
    stamped = fit(data + np.array([1.7e9, 0]))
    assert_same_posterior(stamped[..., 1], expected[..., 1])
    assert len(whitened_log_posterior.signatures) == compiled


def test_censored_and_rounded_responses(rng):
    x = rng.uniform(-1, 1, 500)
    y = np.round(1 + 2 * x + rng.normal(size=500))
    side = np.select([y > 2.5, y < -1.5], ["right", "left"], "none")
    fit = pq.fit_regression(
        "y ~ x",
        {"x": x, "y": y.clip(-1.5, 2.5)},
        censored=side,
        resolution=1,
        **SHORT,
    )
    draws = fit.coefficients(LEVELS).values
    assert_recovers(draws, np.column_stack([1 + stats.norm.ppf(LEVELS), [2] * 3]))
    row = np.argmax(side == "right")
    np.testing.assert_allclose(
        np.exp(fit.idata["log_likelihood"]["y"][..., row]),
        fit.exceedance(2.5, {"x": [x[row]]})[..., 0, 0],
    )


@pytest.mark.parametrize("errors", [stats.gamma(3, scale=0.5), stats.t(2, scale=0.5)])
def test_constant_slopes(errors, rng):
    x = rng.uniform(-1, 1, 300)
    data = {"x": x, "y": 2 * x + errors.rvs(300, random_state=rng)}
    draws = coefficients("y ~ x", data, slopes="constant")
    assert_recovers(draws, np.column_stack([errors.ppf(LEVELS), [2] * 3]))
    assert np.ptp(draws[..., 1], axis=-1).max() < 1e-12


@pytest.mark.slow
def test_errors_between_two_hard_edges_mix_well(rng):
    x = rng.uniform(0, 2, 400)
    data = {"x": x, "y": x + rng.random(400)}
    fit = pq.fit_regression(
        "y ~ x", data, method="joint", draws=600, random_seed=1, progressbar=False
    )
    summary = fit.summary(LEVELS)
    # Crawling along the shell of equal ranges takes thousands of gradients an effective draw.
    assert fit.idata["sample_stats"]["n_steps"].sum() < 1500 * summary["ess_bulk"].min()
    assert_recovers(fit.coefficients(LEVELS).values, np.column_stack([LEVELS, np.ones(3)]))


@pytest.mark.parametrize(("groups", "rows", "sd"), [(300, 1000, 1.0), (120, 1200, 5.0)])
@pytest.mark.slow
def test_many_random_intercepts_match_generalised_least_squares(groups, rows, sd, rng):
    group = rng.integers(groups, size=rows)
    x = np.column_stack([np.ones(rows), rng.normal(size=groups)[group]])
    y = x.sum(axis=1) + rng.normal(0, sd, groups)[group] + rng.normal(size=rows)
    data = {"x": x[:, 1], "group": group, "y": y}
    fit = pq.fit_regression(
        "y ~ x + (1 | group)", data, method="joint", **(SHORT | {"draws": 1000, "tune": 400})
    )
    slope = fit.summary([0.5]).loc[0.5, "x"]
    weighted = np.linalg.solve(np.eye(rows) + sd**2 * np.equal.outer(group, group), x).T
    covariance = np.linalg.inv(weighted @ x)
    estimate = (covariance @ weighted @ y)[1]
    error = covariance[1, 1] ** 0.5
    assert slope["ess_bulk"] > 400
    # Four errors each: the mean's is Monte Carlo, and the sd's adds that of the groups' sd.
    assert abs(slope["mean"] - estimate) < 4 * error / 400**0.5
    assert slope["sd"] == pytest.approx(error, rel=4 * (1 / 800 + 1 / (2 * groups)) ** 0.5)


def test_intercept_only(rng, method):
    assert_recovers(
        coefficients("y ~ 1", {"y": rng.normal(size=300)}, method=method),
        stats.norm.ppf(LEVELS)[:, None],
    )


def test_a_spline_interacts_with_categories(rng):
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 300), "kind": rng.choice(["up", "down"], 300)})
    truth = np.where(data["kind"] == "up", 1, -1) * data["x"] ** 2
    fit = pq.fit_regression(
        "y ~ bs(x, df=3) * kind", data.assign(y=rng.normal(truth, 0.2)), **SHORT
    )
    assert fit.terms[-1] == "bs(x, df=3)[2]:kind[up]"
    assert_recovers(fit.quantile(0.5, data[:5]).values[..., 0], truth[:5])


def test_a_mistyped_option_is_refused_and_an_idle_one_is_named():
    with pytest.warns(UserWarning, match="target_accept.*no effect"):
        assert pq.fit_regression("foodexp ~ income", ENGEL, target_accept=0.9).method == "robust"
    with pytest.raises(TypeError, match="seed"):
        pq.fit_regression("foodexp ~ income", ENGEL, seed=1)


@pytest.mark.slow
def test_other_options_go_through_pymc(engel_fits):
    engel_fit = engel_fits["joint"]
    through_pymc = coefficients(
        "foodexp ~ income", ENGEL, method="joint", nuts_sampler="nutpie", draws=600, tune=300
    )
    assert_same_posterior(through_pymc, engel_fit.coefficients(LEVELS).values)


def test_prediction_on_one_row_reordered_categories_and_a_new_group(shops, shops_fit):
    expected = shops_fit.predict(shops, LEVELS)
    assert (
        abs(np.mean(shops["y"] < expected[0.9]) - 0.9) < 0.06
        and np.std(shops["y"] - expected[0.5]) < 0.55
    )
    pd.testing.assert_frame_equal(shops_fit.predict(shops[7:8], LEVELS), expected[7:8])
    reordered = shops.assign(
        kind=pd.Categorical(shops["kind"], ["c", "z", "a", "b"]), shop=shops["shop"] * 1.0
    )
    pd.testing.assert_frame_equal(shops_fit.predict(reordered[::-1], LEVELS), expected[::-1])
    both = pd.DataFrame({"x": 2.0, "kind": "a", "shop": [3, 99]})
    known, new = shops_fit.quantile(0.5, both).std(("chain", "draw")).values[:, 0]
    assert new > float(shops_fit.idata["posterior"]["1|shop_sigma"].mean()) * 0.9 > 3 * known
    np.testing.assert_allclose(
        shops_fit.predict(both, LEVELS), shops_fit.quantile(LEVELS, both).mean(("chain", "draw"))
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "z"}, "`kind` has categories.*'z'"),
        ({"x": np.nan}, "`x` is missing"),
        ({"x": "high"}, "`x` holds text"),
        ({"x": -1.0}, "np.log"),
    ],
)
def test_bad_new_rows(change, message, shops, shops_fit):
    with pytest.raises(ValueError, match=message):
        shops_fit.predict(shops.assign(**change))
    with pytest.raises(ValueError, match="no column 'shop'"):
        shops_fit.predict(shops.drop(columns="shop"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + twice", r"`twice` is collinear with \['x'\]"),
        ("y ~ x + one", "`one` is constant"),
        ("y ~ absent", "no column 'absent'"),
        ("y ~ text", "`text` holds numbers stored as text"),
        ("y ~ day", "`day` holds dates"),
        ("flag ~ x", "`flag` holds booleans"),
        ("kind ~ x", "`kind` holds text"),
        ("one ~ x", "constant"),
        ("twice ~ x", "exactly"),
        ("y ~ np.log(x - x)", r"`np.log\(x - x\)` is NaN or infinite"),
        ("y ~ C(text)", "limit is 200"),
        ("y ~ unknown(x)", "not defined"),
        ("y ~ x +", "Cannot read"),
        ("x", "no response"),
    ],
)
def test_bad_input(formula, message, shops):
    absent = 3  # noqa: F841 (a variable of the caller's must not stand in for a column)
    data = shops.assign(
        twice=2 * shops["x"],
        one=1,
        text=shops["x"].astype(str),
        day=pd.date_range("2020", periods=300),
        flag=shops["x"] > 2,
    )
    with pytest.raises(ValueError, match=message):
        pq.fit_regression(formula, data)


def test_warnings(shops, engel_fit, method):
    with pytest.raises(ValueError, match="too few"):
        pq.fit_regression("y ~ x", shops[:3])
    with pytest.warns(UserWarning, match="12 rows are few|Too few rows"):
        pq.fit_regression("y ~ x", shops[:12], method=method, **SHORT).summary([0.1])
    with pytest.warns(UserWarning, match=r"Dropped 2 of 300 rows.*'x'"):
        fit = pq.fit_regression("y ~ x", shops.assign(x=shops["x"][2:]), **SHORT)
    assert list(fit.predict().index[:2]) == [2, 3]
    with pytest.warns(UserWarning, match="extrapolated"):
        assert np.isfinite(engel_fit.coefficients(1e-9)).all()
    with pytest.warns(pq.ConvergenceWarning), pytest.warns(UserWarning, match="equals 0"):
        pq.fit_regression(
            "y ~ x",
            shops.assign(y=shops["y"].clip(3) - 3),
            method="joint",
            **SHORT | {"draws": 10, "tune": 10},
        )


def test_a_small_point_mass_at_a_limit_is_named(rng):
    data = {"x": rng.normal(size=400), "y": np.minimum(rng.normal(size=400), 1.5)}
    with pytest.warns(UserWarning, match="of `y` equals 1.5"):
        pq.fit_regression("y ~ x", data, method="joint", **SHORT | {"draws": 10, "tune": 10})


def test_a_row_that_dominates_a_term_is_named(rng):
    data = {"x": np.append(rng.normal(size=99), 999), "y": rng.normal(size=100)}
    with pytest.warns(UserWarning, match="where `x` is 999"):
        training_of("y ~ x", data)


def test_fine_rounding_is_kept_for_ties_at_the_edge(rng):
    y = np.round(rng.exponential(150, 2000)) + 40
    rows = training_of("y ~ 1", {"y": y})
    np.testing.assert_array_equal((rows.upper - rows.lower)[y == 40], 1)
    np.testing.assert_array_equal((rows.upper - rows.lower)[(y > 60) & (y < 400)], 0)


@pytest.mark.slow
def test_a_default_run_that_falls_short_is_repeated(monkeypatch):
    monkeypatch.setattr(labels, "MIN_ESS", 10**6)
    with pytest.warns(pq.ConvergenceWarning):
        fit = pq.fit_regression("foodexp ~ income", ENGEL, method="joint", random_seed=1)
        as_asked = pq.fit_regression("foodexp ~ income", ENGEL, method="joint", **SHORT)
    assert (
        "second" in fit.description["sampling"] and "second" not in as_asked.description["sampling"]
    )


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ x", {"tune": 5}, "robust, the default"),
        ("y ~ x", {"resolution": 0.001}, "robust, the default"),
        ("y ~ 0 + x", {}, "robust, the only one for a formula without an intercept"),
        ("y ~ x + (1 | shop)", {}, "robust, the default"),
        ("y ~ x", {"idata_kwargs": {"log_likelihood": True}}, "robust, the default"),
        ("y ~ x", {"resolution": 2}, "joint, the only one for a coarse `resolution`"),
    ],
)
def test_auto_says_which_method_ran_and_why(formula, options, expected, shops):
    fit = pq.fit_regression(formula, shops, **SHORT | {"draws": 10, "tune": 10} | options)
    assert fit.description["method"] == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "robust", "slopes": "constant"}, 'cannot take slopes="constant"'),
        ({"method": "joint", "clusters": "shop"}, "cannot take `clusters`"),
        ({"sampling_weights": "x", "slopes": "constant"}, "`sampling_weights`.*constant"),
        ({"method": "exact"}, "`method` must be one of"),
        ({"draws": 0}, "`draws` must be"),
    ],
)
def test_what_no_method_can_do_is_refused_by_name(options, message, shops):
    with pytest.raises(ValueError, match=message):
        pq.fit_regression("y ~ x", shops, **options)


def test_swapped_arguments_are_named(engel_fit):
    for call in (lambda: engel_fit.quantile(ENGEL, [0.5]), lambda: engel_fit.predict([0.5], ENGEL)):
        with pytest.raises(TypeError, match="swapped"):
            call()


def test_equal_slopes_tells_the_term_that_changes(rng, method):
    x = rng.uniform(0, 2, (1500, 2))
    data = {"a": x[:, 0], "b": x[:, 1], "y": x.sum(axis=1) + (1 + x[:, 0]) * rng.normal(size=1500)}
    fit = pq.fit_regression("y ~ a + b", data, method=method, **SHORT)
    p_values = fit.equal_slopes()["p_value"]
    assert p_values["a"] < 1e-4 and p_values["(all)"] < 1e-4 and p_values["b"] > 0.01
    # For one difference it is the squared z-score. The score test's is, in large samples.
    difference = fit.slope_difference(0.25, 0.75).sel(term="b")
    assert fit.equal_slopes([0.25, 0.75], terms="b")["statistic"].item() == pytest.approx(
        float(difference.mean() ** 2 / difference.var()), abs=1.5 if method == "robust" else 1e-6
    )


def test_loo_compares_fits_whatever_rounding_each_took(rng, method):
    x = rng.normal(size=600)
    data = {"x": x, "y": (0.8 * x + 0.4 * rng.normal(size=600)).round(2)}
    for resolution in (None, 0, 0.01):
        fit = pq.fit_regression("y ~ x", data, method=method, resolution=resolution, **SHORT)
        mean = float(fit.idata["log_likelihood"]["y"].mean())
        # The entropy of the errors, within four standard errors of a mean of 600 log-densities.
        assert mean == pytest.approx(-stats.norm(0, 0.4).entropy(), abs=4 * (0.5 / 600) ** 0.5)


def test_an_unidentified_level_is_beyond_reach(rng, method):
    x, noise = rng.normal(size=(2, 300))
    flat = {"x": x, "y": noise.clip(None, -0.25)}
    fit = pq.fit_regression("y ~ x", flat, censored=noise > -0.25, method=method, **SHORT)
    assert fit.reach[1] == pytest.approx(stats.norm.cdf(-0.25), abs=0.12)
    with pytest.warns(UserWarning, match="extrapolated"):
        fit.coefficients(0.95)
    assert fit.plot_calibration().lines[-1].get_xdata().max() < fit.reach[1]
    steep = {"x": x, "y": (3 * x + noise).clip(None, 1)}
    fit = pq.fit_regression("y ~ x", steep, censored=steep["y"] == 1, method=method, **SHORT)
    with pytest.warns(UserWarning, match="censoring leaves"):
        fit.predict({"x": [2.0]}, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "censored", "grouped"])
def test_the_joint_model_warns_when_its_regression_quantiles_are_off(kind, rng):
    x = rng.lognormal(0, 0.5, 600)
    data = {"x": x, "y": x**3 * rng.lognormal(0, 0.15, 600), "g": np.arange(600) % 5}
    options = {"censored": np.arange(600) < 20} if kind == "censored" else {}
    formula = "y ~ x + (1 | g)" if kind == "grouped" else "y ~ x"
    with pytest.warns(UserWarning, match='does not fit.*` at level 0.*method="robust"'):
        pq.fit_regression(formula, data, method="joint", **SHORT | {"draws": 60} | options)


def test_the_joint_model_stops_at_its_budget(monkeypatch):
    monkeypatch.setattr("pymc_quantile.regression.joint.fit.tree_depth", lambda rows: 1)
    with pytest.warns(pq.ConvergenceWarning, match="budget of 1 gradient.*robust"):
        fit = pq.fit_regression("foodexp ~ income", ENGEL, method="joint", **SHORT)
    assert fit.idata["sample_stats"]["n_steps"].max() == 1
