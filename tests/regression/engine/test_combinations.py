"""One target for every formula, and each feature together with the others."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.designs.combinations import REFUSED
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.units import Units
from tests.regression.engine.solving import curve_freedom
from tests.support import assert_right_sd

QUICK = {"chains": 1, "draws": 1000, "cores": 1, "random_seed": 0, "progressbar": False}
DRAWS = ("chain", "draw")
TERMS = ["", " + s(t)", " + s(t, period=3)", " + (1 | g)", " + (x | g) + (1 | h)"]


def table(size, rng):
    """Return rows with a slope, a sine in `t`, effects of `g`, and an idle grouping `h`."""
    rows = pd.DataFrame({"x": rng.uniform(0, 2, size), "t": rng.uniform(0, 6, size).round(1)})
    rows = rows.assign(g=rng.integers(40, size=size), h=rng.integers(12, size=size))
    effects = np.sin(rows["t"]) + rng.normal(size=40)[rows["g"]]
    return rows.assign(y=rows["x"] + effects + rng.normal(size=size))


@pytest.mark.parametrize("noise", ["(1 | g)", "s(t)"])
def test_a_term_that_is_only_noise_leaves_the_regression_quantile_of_least_loss(noise, rng):
    """The truth bends and the spread grows, so any weighting would find another line."""
    rows = table(4000, rng)
    rows["y"] = np.exp(1.5 * rows["x"] + rng.normal(0, 0.3, 4000))
    plain, noisy = (
        pq.fit_regression(f"y ~ x{more}", rows, **QUICK).summary([0.25, 0.75]).xs("x", level="term")
        for more in ("", f" + {noise}")
    )
    exact = [smf.quantreg("y ~ x", rows).fit(level).params["x"] for level in (0.25, 0.75)]
    np.testing.assert_array_less(np.abs(noisy["mean"] - exact), plain["sd"])
    # The groups' own sandwich has an error of 1 / sqrt(2 * 40).
    np.testing.assert_allclose(noisy["sd"], plain["sd"], rtol=2 / 80**0.5)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("is_censored", [False, True])
def test_counts_equal_rows(terms, is_censored, rng):
    counted = table(500, rng).assign(n=rng.integers(1, 4, 500), lost=rng.random(500) < 0.2)
    repeated = counted.loc[counted.index.repeat(counted["n"])].sample(frac=1, random_state=0)
    options = QUICK | {"draws": 50, "censored": "lost" if is_censored else None}
    first = pq.fit_regression(f"y ~ x{terms}", counted, weights="n", **options)
    second = pq.fit_regression(f"y ~ x{terms}", repeated, **options)
    np.testing.assert_allclose(
        first.quantile(0.3, counted[:9]), second.quantile(0.3, counted[:9]), atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("terms", TERMS[1:])
def test_dask_equals_memory(terms, rng, tmp_path):
    rows = table(12_000, rng).sort_values("g")  # No partition has every group.
    fits = [
        pq.fit_regression(f"y ~ x{terms}", data, **QUICK)
        for data in (rows, dd.from_pandas(rows.reset_index(drop=True), npartitions=3))
    ]
    fits[1].save(tmp_path / "fit.nc")
    fits[1] = pq.load(tmp_path / "fit.nc")
    here, there = (pq.summarize(fit.quantile([0.2, 0.9], rows[::1000])) for fit in fits)
    # Each has 1,000 draws and 2,048 merged units, and a curve's knots come from a sample.
    np.testing.assert_array_less(np.abs(here["mean"] - there["mean"]) / here["sd"], 0.3)
    np.testing.assert_allclose(there["sd"], here["sd"], rtol=4.5 * (1 / 1000 + 1 / 2048) ** 0.5)


def test_slopes_that_vary_unseen_widen_the_interval(rng):
    """Only the intercepts are written to vary. The mean of 100 slopes of sd 1 has the sd 0.1."""
    g = np.arange(3000) % 100
    x = rng.choice([-1.0, 1.0], 3000)
    slopes = stats.norm.ppf((rng.permutation(100) + 0.5) / 100)
    rows = {"g": g, "x": x, "y": slopes[g] * x + rng.normal(size=3000)}
    for design in ({}, {"clusters": "g"}):
        fit = pq.fit_regression("y ~ x + (1 | g)", rows, **design, **QUICK)
        # Errors of sd sqrt(2) that correlate by a half have signs that correlate by a third.
        expected = np.sqrt(np.pi * (1 + 29 / 3) / 3000)
        assert float(fit.coefficients(0.5).sel(term="x").std()) == pytest.approx(expected, rel=0.2)


def test_effects_and_marginals_carry_the_sampling_of_groups(rng):
    g = np.arange(1200) % 30
    x = rng.normal(size=1200)
    effects = rng.normal(size=(30, 2))
    rows = pd.DataFrame({"g": g, "x": x, "y": effects[g, 0] + effects[g, 1] * x})
    rows["y"] += rng.normal(0, 0.3, 1200)
    fit = pq.fit_regression("y ~ x + (x | g)", rows, **QUICK)
    sds = effects.std(axis=0, ddof=1) / 30**0.5
    assert float(fit.effect("x", 0.5).std()) == pytest.approx(sds[1], rel=0.15)
    assert float(fit.marginal({"x": 0}).mean().std()) == pytest.approx(sds[0], rel=0.2)
    assert float(fit.effect("x", 0.5, data=rows[g == 0]).std()) < 0.5 * sds[1]


def test_effects_in_two_brackets_are_uncorrelated(rng):
    g = np.arange(2000) % 100
    x = rng.uniform(1, 3, 2000)
    rows = {"g": g, "x": x, "y": rng.normal(size=100)[g] * (1 + x) + rng.normal(size=2000)}
    correlations = []
    for effects in ("(1 | g) + (0 + x | g)", "(x | g)"):
        law = pq.fit_regression(f"y ~ x + {effects}", rows, **QUICK)._fit.law
        root = law.layout.whitenings[0] @ law.roots[0][0, 0]
        correlations.append(root[0] @ root[1] / np.linalg.norm(root, axis=1).prod())
    assert abs(correlations[0]) < 1e-6 and correlations[1] > 0.7


def test_crossed_clusters_give_the_two_way_variance(rng):
    firm, year = np.indices((40, 30)).reshape(2, -1).repeat(2, axis=1)
    scores = rng.normal(size=40)[firm] + rng.normal(size=30)[year] + rng.normal(size=2400)
    sampling = Sampling(clusters=firm, crossed_clusters=year)
    root = Units.read(sampling, np.ones(2400, bool))[0].score_root(scores[:, None], rng)
    first, second, both = (
        np.sum(np.bincount(k, scores) ** 2) for k in (firm, year, 30 * firm + year)
    )
    assert np.sum(root**2) == pytest.approx(first + second - both)


@pytest.mark.parametrize("rounding", [9, 0])
def test_both_fits_take_crossed_clusters(rounding, rng, tmp_path):
    """Whole numbers send the regression to the bootstrap."""
    firm, year = np.indices((60, 50)).reshape(2, -1)
    design = {"clusters": firm, "crossed_clusters": year}
    sds = []
    for _ in range(10):
        effects = [stats.norm.ppf((rng.permutation(n) + 0.5) / n) for n in (60, 50)]
        y = (30 * (effects[0][firm] + effects[1][year] + rng.normal(size=3000))).round(rounding)
        fit = pq.fit_regression("y ~ 1", {"y": y}, **design, **QUICK)
        one_sample = pq.fit_quantiles(y, **design, **QUICK)
        sds.append([fit.coefficients(0.5).std(), one_sample.quantile(0.5).std()])
    # Clustering one way gives 0.7 of this.
    assert_right_sd(sds, 30 * np.sqrt(3 * np.arcsin(1 / 3) * (1 / 60 + 1 / 50)))
    fit.save(tmp_path / "fit.nc")
    assert pq.load(tmp_path / "fit.nc").training.size == fit.training.size


def test_a_list_of_clusters_that_cross_is_named(rng):
    firm, year = np.indices((40, 30)).reshape(2, -1)
    rows = pd.DataFrame({"firm": firm, "year": year, "y": rng.normal(size=1200)})
    with pytest.warns(UserWarning, match="clusters='firm' and crossed_clusters='year'"):
        pq.fit_regression("y ~ 1", rows, clusters=["firm", "year"], **QUICK)


def test_a_flat_curve_does_not_follow_the_clusters():
    freedoms = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cluster = np.arange(1000) // 25
        rows = {"x": rng.uniform(size=40)[cluster], "y": rng.normal(size=40)[cluster]}
        rows["y"] += rng.normal(size=1000)
        freedoms.append(curve_freedom(rows, clusters=cluster))
    assert np.median(freedoms) < 6  # Taken as independent, the rows give about 30.


def test_a_curve_bends_at_the_dense_end_of_a_long_tail(rng):
    x = rng.lognormal(0, 1.5, 2000)
    fit = pq.fit_regression(
        "y ~ s(x)", {"x": x, "y": np.log(x) + rng.normal(0, 0.5, 2000)}, **QUICK
    )
    points = np.quantile(x, [0.01, 0.03, 0.5, 0.99])
    medians = pq.summarize(pickle.loads(pickle.dumps(fit)).quantile(0.5, {"x": points}))
    np.testing.assert_array_less(np.abs(medians["mean"] - np.log(points)), 3 * medians["sd"])
    assert medians["sd"].max() < 0.12


def test_a_curve_on_three_values_stays_between_them(rng):
    x = np.repeat([4.0, 6.0, 8.0], [11, 7, 14])
    y = np.interp(x, [4, 6, 8], [26, 20, 15]) + rng.normal(0, 2, 32)
    draws = pq.fit_regression("y ~ s(x)", {"x": x, "y": y}, **QUICK).quantile(0.5, {"x": [5]})
    assert 20 < draws.mean() < 26 and draws.std() < 2


def test_the_docs_show_every_refusal():
    page = Path(__file__).parents[3].joinpath("docs", "input-and-limits.md").read_text()
    for refusal in REFUSED:
        assert f"| {refusal.feature} | {', '.join(refusal.others)} |" in page
