"""The robust posterior against closed forms, sandwiches and refitting."""

import _thread
import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, special, stats

import pymc_quantile as pq
from pymc_quantile.common import constants
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.workers import Workers
from pymc_quantile.regression.exact.bootstrap import bootstrap
from tests.support import SIGMAS, assert_mean, assert_right_sd

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
QUICK = {"random_seed": 0, "progressbar": False, "draws": 250}
ENGEL = pq.datasets.engel()


def fan(n, rng):
    """Return rows whose slope at a level is 2 + z(level) / 2."""
    x = rng.uniform(0, 2, n)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + (1 + x / 2) * rng.normal(size=n)})


def sandwich_sds(x, density, level, inflation=1.0):
    """Return the large-sample sds of a regression quantile."""
    inverse = np.linalg.inv(x.T @ (x * density[:, None]))
    return np.sqrt(level * (1 - level) * np.diag(inverse @ (x.T * inflation) @ x @ inverse))


def test_the_rank_of_one_samples_quantile_is_binomial(rng):
    """The Dirichlet weight of the k smallest values is Beta(k, n - k)."""
    y = np.arange(1.0, 31)
    level = 0.3
    draws = bootstrap(
        np.ones((30, 1)), y, Units(np.ones(30)), np.array([level]), 4000, rng, Workers()
    )
    ranks = np.array([6, 9, 12])
    assert_mean(
        1.0 * (draws.coefficients[None, :, 0] <= ranks + 0.5), stats.binom.cdf(ranks - 1, 29, level)
    )


@pytest.mark.slow
def test_intervals_cover_the_regression_quantiles_of_a_curved_population(rng):
    x = rng.lognormal(0, 0.5, 4000)
    population = pd.DataFrame({"x": x, "y": x**2 * rng.lognormal(0, 0.3, 4000)})
    truth = np.concatenate([smf.quantreg("y ~ x", population).fit(q).params for q in LEVELS])
    shares = []
    for _ in range(80):
        sample = population.sample(300, replace=True, random_state=rng)
        table = pq.fit_regression("y ~ x", sample, **QUICK | {"draws": 100}).summary(LEVELS)
        shares.append(np.mean((table["lower"] < truth) & (truth < table["upper"])))
    assert abs(np.mean(shares) - 0.9) < 3 * stats.sem(shares)


@pytest.mark.parametrize("n", [3000, 60_000])
def test_many_rows_give_the_sandwich(n, rng):
    data = fan(n, rng)
    fit = pq.fit_regression("y ~ x", data, **QUICK)
    assert "normal approximation" in fit.description["sampling"]
    x = np.column_stack([np.ones(n), data["x"]])
    levels = [0.1, 0.43, 0.75]
    for level in levels:
        z = stats.norm.ppf(level)
        table = fit.summary([level])
        sds = sandwich_sds(x, stats.norm.pdf(z) / (1 + x[:, 1] / 2), level)
        np.testing.assert_array_less(np.abs(table["mean"] - [1 + z, 2 + z / 2]), 4 * sds)
        # A density is estimated from the rows near a fit, with a relative error of n^(-1/4).
        np.testing.assert_allclose(table["sd"], sds, rtol=0.05 + 2.5 * n**-0.25)


@pytest.mark.slow
@pytest.mark.parametrize("option", [None, "weights", "sampling_weights", "clusters"])
def test_linearised_draws_match_exact_ones(option, rng, monkeypatch):
    data = fan(20_000, rng).assign(extra=rng.integers(1, 4, 20_000))
    if option == "clusters":
        data["extra"] = rng.integers(300, size=20_000)
        data["y"] += rng.normal(size=300)[data["extra"]]
    options = QUICK | {"draws": 150} | ({option: "extra"} if option else {})
    normal = pq.fit_regression("y ~ x", data, **options | {"draws": 1000})
    monkeypatch.setattr(constants, "CHEAP_SECONDS", np.inf)
    exact = pq.fit_regression("y ~ x", data, **options)
    assert "bootstrap" in exact.description["sampling"]
    assert "normal approximation" in normal.description["sampling"]
    exact = exact.summary(LEVELS)
    normal = normal.summary(LEVELS)
    np.testing.assert_array_less(
        np.abs(exact["mean"] - normal["mean"]) / exact["sd"], 0.1 + 3 / 600**0.5
    )
    np.testing.assert_allclose(normal["sd"], exact["sd"], rtol=0.1 + 3 / 1200**0.5)


@pytest.mark.parametrize("n", [600, 60_000])
def test_the_median_of_mostly_zeros_is_zero(n, rng):
    x = rng.normal(size=n)
    data = {"x": x, "y": rng.gamma(0.8, np.exp(0.3 * x)) * (rng.random(n) > 0.65)}
    fit = pq.fit_regression("y ~ x", data, **QUICK)
    rows = {"x": [-1.0, 1.0]}
    assert np.all(fit.coefficients([0.1, 0.33]) == 0) and np.mean(fit.coefficients(0.5) == 0) > 0.99
    assert fit.sample_predictive(rows).min() == 0 and fit.cdf(-1e-9, rows).max() == 0
    assert np.all(fit.predict(rows, 0.9) > 0.5) and "heaps" in fit.description


def test_the_draws_do_not_depend_on_cores(rng):
    for data in (fan(500, rng), fan(150_000, rng)):
        one, two = (
            pq.fit_regression("y ~ x", data, cores=k, **QUICK).coefficients() for k in (1, 3)
        )
        np.testing.assert_array_equal(one, two)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_leaves_no_thread_behind():
    begun = []
    before = threading.active_count()

    def job(number):
        begun.append(number)
        if number == 3:
            _thread.interrupt_main()
        threading.Event().wait(0.02)

    with pytest.raises(KeyboardInterrupt):
        list(Workers(2, progressbar=True).map(job, range(1000), "Waiting"))
    assert len(begun) < 20 and threading.active_count() <= before + 1  # the bar's is ending


def test_no_intercept(rng):
    x = rng.uniform(1, 3, 800)
    kind = rng.choice(["a", "b"], 800)
    data = {"x": x, "kind": kind, "y": x * rng.normal(2, 1, 800), "z": rng.normal(kind == "b")}
    z = stats.norm.ppf(LEVELS)[:, None]
    for formula, terms, truth in (
        ("y ~ x - 1", ["x"], 2 + z),
        ("z ~ 0 + kind", ["kind[a]", "kind[b]"], z + np.array([0, 1])),
    ):
        fit = pq.fit_regression(formula, data, **QUICK)
        table = fit.summary(LEVELS)
        assert fit.terms == terms
        np.testing.assert_array_less(np.abs(table["mean"] - truth.ravel()), 4 * table["sd"])


def test_quantiles_are_the_sorted_regression_quantiles_and_predict_is_their_mean(engel_fits):
    fit = engel_fits["robust"]
    grid = fit._fit.law.process.levels
    rows = {"income": np.linspace(-500, 6000, 260)}
    six_rows = {"income": rows["income"][::50]}
    predictors = fit.coefficients(grid).values @ np.stack([np.ones(6), six_rows["income"]])
    np.testing.assert_allclose(
        fit.quantile(grid, six_rows), np.sort(predictors, axis=2).swapaxes(2, 3)
    )
    levels = [0.001, 0.03, 0.1, 0.43, 0.5, 0.96]
    means = fit.quantile(levels, rows).mean(("chain", "draw"))
    np.testing.assert_allclose(fit.predict(rows, levels), means, rtol=1e-9)


def test_the_density_integrates_to_the_cdf_with_its_tails():
    fit = pq.fit_regression("foodexp ~ income", ENGEL, **QUICK | {"draws": 5})
    row = {"income": [900]}
    levels = special.expit(np.linspace(-9, 9, 3000))
    with pytest.warns(UserWarning, match="extrapolated"):
        y = fit.quantile(levels, row).values[0, 0, 0]
    np.testing.assert_allclose(fit.cdf(y, row)[0, 0, 0], levels, rtol=1e-8)
    totals = integrate.cumulative_trapezoid(fit.pdf(y, row)[0, 0, 0], y)
    np.testing.assert_allclose(totals, levels[1:] - levels[0], atol=2e-3)


def test_loo_agrees_with_refitting(engel_fits):
    refitted = np.empty(235)
    for out in np.array_split(np.random.default_rng(0).permutation(235), 24):
        fit = pq.fit_regression("foodexp ~ income", ENGEL.drop(out), **QUICK | {"draws": 50})
        densities = fit.pdf(ENGEL["foodexp"][out], ENGEL.loc[out]).mean(("chain", "draw"))
        refitted[out] = np.log(np.diag(densities))
    loo = engel_fits["robust"].loo()
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert abs(elpd - refitted.sum()) < refitted.std() * 235**0.5  # its own standard error


def test_clusters_give_the_design_effect(rng):
    """Ten copies of a row count as one."""
    ratios = []
    for _ in range(24):
        data = fan(400, rng).rename_axis("unit").reset_index()
        fit = pq.fit_regression("y ~ x", pd.concat([data] * 10), clusters="unit", **QUICK)
        x = np.column_stack([np.ones(400), data["x"]])
        expected = sandwich_sds(x, stats.norm.pdf(0) / (1 + x[:, 1] / 2), 0.5)
        ratios.append(fit.summary(0.5)["sd"] / expected)
    assert_right_sd(ratios, 1)
    assert fit.idata["log_likelihood"].sizes["cluster"] == 400 == fit.training.size.clusters


def test_sampling_weights_undo_selection_whatever_their_scale(rng):
    data = fan(12_000, rng)
    chance = np.where(data["y"] > 3, 0.5, 0.1)
    data = data.assign(w=1 / chance)[rng.random(12_000) < chance]
    table, scaled = (
        pq.fit_regression("y ~ x", data, sampling_weights=w, **QUICK).summary(LEVELS)
        for w in ("w", data["w"] * 1234.5)
    )
    z = stats.norm.ppf(LEVELS)
    truth = np.column_stack([1 + z, 2 + z / 2]).ravel()
    np.testing.assert_array_less(np.abs(table["mean"] - truth), SIGMAS * table["sd"])
    assert table["sd"].max() < 0.2
    pd.testing.assert_frame_equal(table, scaled)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"clusters": np.arange(200) % 6}, "only 6 `clusters`"),
        ("y ~ x", {"sampling_weights": np.r_[500, np.ones(199)]}, "effective sample size of 2"),
        ("y ~ x", {"weights": np.linspace(500, 900, 200)}, "pass `sampling_weights`"),
        ("y ~ I(x > 1.97)", {}, r"`I\(x > 1.97\)` has an effective sample size of 3 rows"),
    ],
)
def test_what_can_go_wrong_is_said(formula, options, message, rng):
    data = {"x": np.linspace(0, 2, 200), "y": rng.normal(size=200)}
    with pytest.warns(UserWarning, match=message):
        pq.fit_regression(formula, data, **QUICK | options)
