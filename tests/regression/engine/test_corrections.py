"""Each correction of the sandwich, in a case that is wrong without it.

Two are tested beside their features: the groups' excess in `test_combinations`, and a curve's
design effects in `test_groups_and_curves`.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from pymc_quantile.regression.engine import corrections
from pymc_quantile.regression.engine.grid import grid_levels
from pymc_quantile.regression.engine.pooling import pooling_of
from pymc_quantile.regression.engine.system import System
from pymc_quantile.regression.engine.variances import Prior
from tests.regression.engine.solving import DRAWS, LEVELS, errors_in_sds, short_fit, solved
from tests.support import SIGMAS

pytestmark = pytest.mark.filterwarnings("ignore:There are only", "ignore:Too few")


def logistic_pooling(rows, rng):
    """Return the levels, the truth, an estimate and its pooling, for a logistic law's quantiles."""
    levels = grid_levels(1000, 1)
    between = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    root = np.linalg.cholesky(between / rows).T / (levels * (1 - levels))
    truth = special.logit(levels)
    estimate = truth + (rng.normal(size=len(root)) @ root if rng else 0)
    return (
        levels,
        truth,
        estimate,
        pooling_of(estimate[:, None], root[..., None], 0 * levels, levels, rows),
    )


def test_pooling_brings_a_smooth_truth_closer(rng):
    gains = []
    for _ in range(200):
        levels, truth, estimate, pooling = logistic_pooling(1000, rng)
        losses = (estimate - truth) ** 2 - (pooling.mean[:, 0] - truth) ** 2
        gains.append(losses @ (levels * (1 - levels)))
    assert np.mean(gains) > SIGMAS * stats.sem(gains)


@pytest.mark.parametrize(("rows", "added"), [(10**9, 0.08), (100, 0.1)])
def test_pooling_adds_variance_for_its_bias_and_for_overfitting(rows, added):
    """An error that all levels share is not smoothed, so it shows the widening alone."""
    levels, _, _, pooling = logistic_pooling(rows, None)
    widened = pooling.of(np.ones((1, len(levels), 1)))[0, levels == 0.5, 0]
    assert widened**2 == pytest.approx(1 + added, abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_a_censored_category_is_less_certain_than_one_that_is_seen(rng):
    """Its filled-in values alone would make it look as certain."""
    kind = np.arange(1200) % 3
    y = 4 * (kind == 2) + rng.normal(size=1200)
    fit = short_fit("y ~ C(kind)", {"kind": kind, "y": np.minimum(y, 2.5)}, censored=y > 2.5)
    _, seen, hidden = fit.coefficients(0.75).std(DRAWS).values[0]
    assert hidden > 2 * seen


def test_few_clusters_give_the_jackknifes_t_interval(rng):
    """The groups lie far apart, so their mean is as good as that of eight values.

    It takes both the leverage and Student's t: each makes the interval about 15% wider.
    """
    heights = rng.normal(0, 20, 8)
    g = np.arange(160) // 20
    fit = short_fit(
        "y ~ (1 | g)", {"y": heights[g] + rng.normal(size=160), "g": g}, 20_000, clusters="g"
    )
    lower, upper = fit.coefficients(0.5).quantile([0.05, 0.95], DRAWS).values.ravel()
    sd = np.sqrt(np.sum((heights - heights.mean()) ** 2)) / 7
    # The Monte Carlo error of this width is 1%.
    assert (upper - lower) / 2 == pytest.approx(stats.t.ppf(0.95, 7) * sd, rel=SIGMAS * 0.01)


def test_pairs_of_rows_tell_an_outer_slope_no_better_than_least_squares(rng):
    """Least squares is efficient for normal errors, and a pair draws its fit between its rows."""
    g = np.arange(2000) // 2
    x = rng.normal(size=2000)
    rows = {"g": g, "x": x, "y": x + rng.normal(0, 10, 1000)[g] + rng.normal(size=2000)}
    sds = short_fit("y ~ x + fe(g)", rows).coefficients([0.02, 0.98]).sel(term="x").std(DRAWS)
    assert sds.min() > 1000**-0.5


def drifting_panel(rng):
    """Return 40 units over 20 years, each with a trend of its own, and a law that does nothing."""
    unit, year = np.divmod(np.arange(800), 20)
    trends = rng.normal(size=40)[unit] * (year - 9.5) / 10
    y = 3 * rng.normal(size=40)[unit] + trends + rng.normal(0, 0.2, 800)
    return {"unit": unit, "law": 1.0 * (year >= 10), "y": y}


def test_outer_slopes_hold_where_groups_drift_apart(rng):
    fits = (short_fit("y ~ law + fe(unit)", drifting_panel(rng), 200) for _ in range(40))
    z = [errors_in_sds(fit.coefficients([0.1, 0.9]).sel(term="law"), 0) for fit in fits]
    # The root mean square of 40 standard normals has an sd of 0.11.
    assert np.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=3 * 0.11)


def test_a_slope_that_varies_by_group_is_as_certain_as_the_mean_of_those_slopes(rng):
    """The intercepts go with the slopes, and the model already holds the groups' drift."""
    g, time = np.divmod(np.arange(600), 12)
    slopes = rng.normal(size=50)
    y = slopes[g] * time + rng.normal(0, 0.3, 50)[g] + rng.normal(0, 0.3, 600)
    fit = short_fit("y ~ time + (1 + time | g)", {"y": y, "time": time, "g": g}, 2000)
    sds = fit.coefficients(LEVELS).sel(term="time").std(DRAWS)
    # The groups' own sandwich has an error of 1 / sqrt(2 * 50).
    np.testing.assert_allclose(sds, stats.sem(slopes), rtol=0.2)


def test_a_groups_quantile_is_as_uncertain_as_its_own_density_says(rng):
    """Each group's density is constant in each third of its mass, with a height of its own."""
    widths = rng.lognormal(0, 0.7, (20, 3))
    edges = np.column_stack([np.zeros(20), widths.cumsum(axis=1)])
    y = [np.interp(3 * rng.random(400), range(4), of_group) for of_group in edges]
    fit = short_fit("y ~ (1 | g)", {"y": np.ravel(y), "g": np.arange(8000) // 400})
    sds = fit.quantile([1 / 6, 1 / 2, 5 / 6], {"g": range(20)}).std(DRAWS).values

    def own_part(values):
        """Return the logs without the mean of each group and of each level."""
        logs = np.log(values) - np.log(values).mean(axis=0)
        return (logs - logs.mean(axis=1, keepdims=True)).ravel()

    # An sd is in proportion to the width, so the slope is one, but for the basis's smoothing.
    assert 0.5 < stats.linregress(own_part(widths), own_part(sds)).slope < 1.1


def test_an_uncertain_variance_moves_the_fit_by_its_derivative(rng):
    g = np.arange(200) // 20
    rows = pd.DataFrame({"g": g, "y": rng.normal(0, 0.4, 10)[g] + rng.normal(size=200)})
    effects = solved("y ~ (1 | g)", rows)[2].penalised.effects
    system = effects.systems[0]
    root, weights = system.priors[0]
    crossing = system.groups._crossing
    wider = [Prior(root * np.exp(1e-6 / 2), weights)]
    nearby = System(system.layout, effects.curvature, crossing, system.dispersions, wider)
    values = effects.estimate.values[0]
    derivative = (
        nearby.solve((system.penalty_gradient(values) - nearby.penalty_gradient(values))[:, None])[
            :, 0
        ]
        / 1e-6
    )
    sd = np.sqrt(2 / (effects.learned[0].information[0] + 2))
    moves = corrections.uncertain_variances(effects, 0)[0]
    np.testing.assert_allclose(moves, derivative * sd, rtol=1e-4, atol=1e-7)


def test_the_groups_sd_is_as_uncertain_as_that_of_a_normal_sample(rng):
    g = np.arange(600) // 20
    fit = short_fit(
        "y ~ (1 | g)", {"y": rng.normal(0, 5, 30)[g] + rng.normal(size=600), "g": g}, 2000
    )
    logs = np.log(fit.idata["posterior"]["1|g_sigma"])
    assert float(logs.std()) == pytest.approx((2 * 29) ** -0.5, rel=SIGMAS / 4000**0.5)


def test_groups_that_look_alike_are_not_claimed_to_be(rng):
    """All eight hold the same values, yet an sd that is a part of a median's error would fit."""
    rows = {"y": np.tile(rng.normal(size=25), 8), "g": np.arange(200) // 25}
    sds = short_fit("y ~ (1 | g)", rows).idata["posterior"]["1|g_sigma"]
    assert sds.median() > 1.25 / 25**0.5 / 6


def test_ten_copies_of_a_row_tell_a_groups_quantile_as_well_as_one(rng):
    g = np.arange(400) // 20
    rows = pd.DataFrame(
        {"y": rng.normal(0, 3, 20)[g] + rng.normal(size=400), "g": g, "unit": range(400)}
    )
    once, often = (
        short_fit("y ~ (1 | g)", table, **design).quantile(0.5, {"g": range(20)}).std(DRAWS).mean()
        for table, design in ((rows, {}), (pd.concat([rows] * 10), {"clusters": "unit"}))
    )
    # The copies bring more components, which take a median from a mean's sd towards its own, 25%
    # more.
    assert 0.8 < often / once < 1.4


@pytest.mark.parametrize("is_between", [True, False])
def test_a_curve_absorbs_the_clusters_noise_only_if_it_lies_between_them(is_between, rng):
    cluster = np.arange(900) // 30
    x = rng.uniform(0, 6, 900)[cluster if is_between else slice(None)]
    y = 2 * np.sin(x) + rng.normal(0, 0.3, 30)[cluster] + rng.normal(size=900)
    rows = pd.DataFrame({"x": x, "y": y, "cluster": cluster})
    penalised = solved("y ~ s(x)", rows, clusters="cluster")[2].penalised
    freedom = 1 + sum(block.freedom[0] for block in penalised.effects.learned)
    expected = (1 - is_between * freedom / 30) ** -0.5
    np.testing.assert_allclose(corrections.residual_freedom(penalised), expected, atol=0.01)


def test_many_shrunk_columns_cost_the_rows_their_degrees_of_freedom(rng):
    """Thirty strong columns are hardly shrunk, so the factor is that of least squares."""
    rows = pd.DataFrame(rng.normal(size=(200, 30))).add_prefix("c")
    rows["y"] = rows @ rng.normal(0, 3, 30) + rng.normal(size=200)
    factors = corrections.residual_freedom(solved("y ~ shrink(.)", rows)[2].penalised)
    np.testing.assert_allclose(factors, (200 / 170) ** 0.5, atol=0.005)


@pytest.mark.parametrize(("groups", "size"), [(50, 20), (500, 3)])
@pytest.mark.parametrize("grouping", ["(1 | g)", "fe(g)"])
def test_a_far_group_keeps_its_own_level(grouping, groups, size, rng):
    g = np.arange(groups * size) // size
    x, noise = rng.normal(size=(2, len(g)))
    y = x + np.append(50, rng.normal(size=groups - 1))[g] + noise
    fit = short_fit(f"y ~ x + {grouping}", {"x": x, "y": y, "g": g})
    draws = fit.quantile(LEVELS, {"x": [0], "g": [0]})
    assert errors_in_sds(draws, 50 + stats.norm.ppf(LEVELS)).max() < SIGMAS
    assert draws.std(DRAWS).max() < 3 / size**0.5


@pytest.mark.filterwarnings("ignore:The design")
@pytest.mark.parametrize("terms", ["x", "x + s(t)"])
def test_a_crossed_clustering_widens_an_interval_by_what_it_shares(terms, rng):
    """Twenty years that share shocks give the sd of their mean.

    Five that share nothing must cost less than the sqrt(2) of Student's t on the whole variance.
    """
    firm, year = np.divmod(np.arange(3000), 20)
    ratios = []
    for _ in range(6):
        rows = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["x", "t", "y"])
        shocks = rng.normal(size=20)
        rows = rows.assign(firm=firm, year=year, few=year % 5, shocked=rows["y"] + shocks[year] / 2)
        alone, shared = (
            short_fit(f"{y} ~ {terms}", rows, clusters="firm", crossed_clusters=crossed)
            .coefficients(0.5)
            .sel(term="Intercept")
            .std()
            for y, crossed in (("y", "few"), ("shocked", "year"))
        )
        of_years = shocks.std(ddof=1) / 2 / 20**0.5 * (19 / 17) ** 0.5
        ratios.append([alone / (1.25 / 3000**0.5), shared / np.hypot(of_years, 1.25 / 3000**0.5)])
    alone, shared = np.median(ratios, axis=0)
    assert 1 - 3 * 0.2 / 6**0.5 < alone < 2**0.5  # One fit's sd can be a fifth off by chance.
    assert shared == pytest.approx(1, abs=3 * 0.2 / 6**0.5)
