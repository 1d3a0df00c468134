"""Censoring, time, strata and replicate weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, signal, stats

import pymc_quantile as pq
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.units import Units
from tests.support import assert_right_sd

QUICK = {"chains": 1, "draws": 1000, "cores": 1, "random_seed": 0, "progressbar": False}
DRAWS = ("chain", "draw")


def units_of(size, **design):
    """Return the independent units of `size` rows under a design."""
    return Units.read(Sampling(**design), np.ones(size, bool))[0]


def variance(units, scores, rng):
    """Return the variance of the total of `scores` over these units."""
    return float((units.score_root(scores[:, None], rng) ** 2).sum())


@pytest.mark.parametrize("size", [60, 30_000])
def test_strata_give_the_textbook_variance(size, rng):
    strata = np.arange(size) % 3
    units = np.arange(size) // 6
    scores = rng.normal(5 * strata, 1 + strata)
    totals = pd.Series(scores).groupby([strata, units]).sum().groupby(level=0)
    actual = variance(units_of(size, strata=strata, clusters=units), scores, rng)
    # Many units are merged into 2,048 groups, whose variance has an error of 3.5%.
    assert actual == pytest.approx(
        (totals.var() * totals.size()).sum(), rel=1e-9 if size < 99 else 0.14
    )


@pytest.mark.parametrize("kind", ["half-samples", "Fay", "jackknife"])
def test_replicates_find_their_own_scale(kind, rng):
    scores = rng.normal(size=14)
    signs = np.repeat(linalg.hadamard(8)[1:], 2, axis=0) * np.resize([1, -1], 14)[:, None]
    factors = {
        "half-samples": 1 + signs,
        "Fay": 1 + signs / 2,
        "jackknife": (1 - np.eye(14)) * 14 / 13,
    }[kind]
    expected = (
        14 * scores.var(ddof=1)
        if kind == "jackknife"
        else np.sum((scores[::2] - scores[1::2]) ** 2)
    )
    units = units_of(14, sampling_weights=9, replicate_weights=9 * factors)
    assert variance(units, scores, rng) == pytest.approx(expected)


def median_sds(y, **design):
    """Return the posterior sd of the median, from the regression and from the one-sample fit."""
    regression = pq.fit_regression("y ~ 1", {"y": y}, **design, **QUICK)
    one_sample = pq.fit_quantiles(y, **design, **QUICK)
    return [regression.coefficients(0.5).std(), one_sample.quantile(0.5).std()]


STRATUM = np.arange(2400) % 40
HALF = np.arange(2400) // 40 % 2
SIGNS = linalg.hadamard(64)[1 + STRATUM] * (2 * HALF[:, None] - 1)
STRATIFIED = {
    "strata": {"strata": STRATUM},
    "two clusters a stratum": {"strata": STRATUM, "clusters": HALF},
    "replicates": {"replicate_weights": 1 + SIGNS / 2},
}


@pytest.mark.slow
@pytest.mark.parametrize("design", STRATIFIED.values(), ids=STRATIFIED)
def test_both_fits_gain_from_strata(design, rng):
    sds = [median_sds(0.2 * STRATUM + rng.normal(size=2400), **design) for _ in range(50)]
    chances = stats.norm.cdf(3.9 - 0.2 * np.arange(40))
    # The density is 1/8. Ignoring the strata gives 2.7 times this sd.
    assert_right_sd(sds, 8 * np.sqrt(np.mean(chances * (1 - chances)) / 2400))


@pytest.mark.parametrize("design", STRATIFIED.values(), ids=STRATIFIED)
def test_a_saved_fit_keeps_the_size_of_its_design(design, rng, tmp_path):
    fit = pq.fit_regression("y ~ 1", {"y": rng.normal(size=2400)}, **design, **QUICK)
    fit.save(tmp_path / "fit.nc")
    assert pq.load(tmp_path / "fit.nc").training.size == fit.training.size


def test_clusters_named_by_two_columns(rng):
    data = pd.DataFrame(
        {"a": np.arange(300) // 12, "b": np.arange(300) % 2, "y": rng.normal(size=300)}
    )
    fit = pq.fit_regression("y ~ 1", data, clusters=["a", "b"], **QUICK)
    assert fit.training.size.clusters == 50


@pytest.mark.slow
@pytest.mark.parametrize("series", [1, 3])
def test_serial_dependence_gives_the_long_run_variance(series, rng):
    """Signs of normals with correlation r have correlation 2 arcsin(r) / pi."""
    inflation = 1 + 4 / np.pi * np.arcsin(0.8 ** np.arange(1, 99)).sum()
    shuffled = rng.permutation(12_000)
    design = {"time": shuffled, "clusters": shuffled * series // 12_000 if series > 1 else None}
    sds = []
    for _ in range(12):
        y = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(series, 12_000 // series))).ravel()
        sds.append(median_sds(y[shuffled], **design))
    assert_right_sd(sds, np.sqrt(np.pi / 2 / 12_000 * inflation))


@pytest.mark.filterwarnings("error")
def test_a_date_index_warns_only_of_dependent_rows(rng):
    noise = pd.DataFrame(rng.normal(size=(600, 2)), pd.date_range("2020", periods=600), ["x", "y"])
    pq.fit_regression("y ~ x", noise, **QUICK)
    slow = noise.ewm(alpha=0.3).mean()
    with pytest.warns(UserWarning, match="serially dependent.*time="):
        pq.fit_regression("y ~ x", slow, **QUICK)
    with pytest.warns(UserWarning, match="serially dependent"):
        pq.fit_quantiles(slow["y"], sampling_weights=1, **QUICK)
    pq.fit_regression("y ~ x", slow, time=slow.index, **QUICK)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (
            {"time": range(99), "strata": np.arange(99) % 2},
            "`time` cannot be combined with `strata`",
        ),
        ({"time": ["soon"] * 99}, "`time` holds text"),
        ({"replicate_weights": np.ones((99, 9)), "clusters": range(99)}, "Drop `clusters`"),
        ({"replicate_weights": np.full((99, 9), 9), "sampling_weights": 500}, "or factors"),
        ({"replicate_scale": 0.1}, "goes with `replicate_weights`"),
    ],
)
def test_refusals(design, message, rng):
    y = rng.normal(size=99)
    for fit in (
        lambda: pq.fit_quantiles(y, **design),
        lambda: pq.fit_regression("y ~ 1", {"y": y}, **design),
    ):
        with pytest.raises(ValueError, match=message):
            fit()


@pytest.mark.slow
def test_one_censored_sample_gives_kaplan_and_meier_with_greenwoods_error(rng):
    levels = np.array([0.25, 0.6])
    sds = []
    for _ in range(36):
        times, limits = rng.exponential(size=(2, 3000)) * [[1], [1.5]]
        y = np.minimum(times, limits)
        table = pq.fit_regression("y ~ 1", {"y": y}, censored=times > limits, **QUICK).summary(
            levels
        )
        survival = stats.ecdf(stats.CensoredData.right_censored(y, times > limits)).sf
        expected = np.interp(levels, 1 - survival.probabilities, survival.quantiles)
        np.testing.assert_array_less(np.abs(table["mean"] - expected), table["sd"])
        sds.append(table["sd"])
    quantiles = stats.expon.ppf(levels)
    assert_right_sd(sds, np.sqrt(0.6 * np.expm1(quantiles / 0.6) / 3000))


@pytest.mark.parametrize("side", [1, -1])
def test_censoring_may_depend_on_the_covariate(side, rng):
    x = rng.uniform(0, 2, 3000)
    y = x + (1 + x / 2) * rng.normal(size=3000)
    limits = 2.5 * x + rng.normal(size=3000) - 0.5
    flags = np.where(y > limits, "right" if side > 0 else "left", "none")
    z = stats.norm.ppf([0.25, 0.6])
    fit = pq.fit_regression(
        "y ~ x", {"x": x, "y": side * np.minimum(y, limits)}, censored=flags, **QUICK
    )
    table = fit.summary(stats.norm.cdf(side * z))
    truth = side * np.column_stack([z, 1 + z / 2]).ravel()
    np.testing.assert_array_less(np.abs(table["mean"] - truth), 4 * table["sd"])
    assert fit.method == "robust" and table["sd"].max() < 0.12


@pytest.mark.parametrize("side", [1, -1])
def test_censoring_does_not_need_the_formula_to_be_true(side, rng):
    x = rng.uniform(0, 3, 4000)
    y = x**2 + rng.normal(size=4000)  # The line through the lower rows is too flat.
    limits = rng.uniform(0, 14, 4000)
    flags = np.where(y > limits, "right" if side > 0 else "left", "none")
    data = {"x": x, "y": side * np.minimum(y, limits)}
    table = pq.fit_regression("y ~ x", data, censored=flags, **QUICK).summary([0.5])
    whole = smf.quantreg("y ~ x", {"x": x, "y": side * y}).fit(0.5).params.to_numpy()
    np.testing.assert_array_less(np.abs(table["mean"] - whole), 2 * table["sd"])
    assert table["sd"].max() < 0.08


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("is_uneven", [True, False])
def test_it_warns_when_censoring_removes_the_rows_that_set_a_slope(side, is_uneven, rng, recwarn):
    x = rng.lognormal(0, 0.5, 1000)
    y = x**2 + rng.normal(size=1000)
    limits = rng.uniform(0, 4, 1000) if is_uneven else x**2 + rng.uniform(-1, 2, 1000)
    data = {"x": x, "y": side * np.minimum(y, limits)}
    flags = np.where(y > limits, "right" if side > 0 else "left", "none")
    pq.fit_regression("y ~ x", data, censored=flags, **QUICK).coefficients([0.5])
    assert any("information on `x`" in str(warning.message) for warning in recwarn) == is_uneven


def test_a_median_that_one_arm_never_reaches_warns_for_that_arm_alone(rng, recwarn):
    arm = np.arange(600) % 2
    times = rng.exponential(np.where(arm, 10, 2))
    limits = np.where(arm, 4, 20)
    data = {"arm": arm, "t": np.minimum(times, limits)}
    fit = pq.fit_regression("t ~ arm", data, censored=times > limits, **QUICK)
    assert fit.predict({"arm": [0]}, 0.5).iloc[0, 0] == pytest.approx(2 * np.log(2), abs=0.35)
    assert not recwarn
    with pytest.warns(UserWarning, match="the quantile of 1 of these 2 rows unidentified"):
        fit.predict({"arm": [0, 1]}, 0.5)
