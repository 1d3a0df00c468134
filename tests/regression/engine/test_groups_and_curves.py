"""Groups and curves in the robust fit, against dense algebra and linear mixed models."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.regression.engine.effect_sums import effect_sums
from pymc_quantile.regression.engine.groups import Crossing
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.scores import RowScores
from pymc_quantile.regression.engine.system import System
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.engine.variances import Prior
from tests.regression.engine.solving import curve_freedom
from tests.support import training_of

QUICK = {"chains": 1, "draws": 500, "random_seed": 0, "progressbar": False}
LEVELS = np.array([0.1, 0.5, 0.9])
DRAWS = ("chain", "draw")
Z = stats.norm.ppf(LEVELS)


def share_covered(draws, truth):
    """Return the share of the truths that lie in their 90% intervals."""
    low, high = draws.quantile([0.05, 0.95], DRAWS).values
    return np.mean((low < truth) & (truth < high))


@pytest.fixture(scope="module")
def panel():
    """Return 200 groups with their own intercepts and slopes, and their fit."""
    rng = np.random.default_rng(3)
    g = np.arange(1600) % 200
    x = rng.uniform(-1, 1, 1600)
    effects = rng.normal(size=(200, 2)) * [2, 1]
    centre = x + effects[g, 0] + effects[g, 1] * x
    data = pd.DataFrame({"g": g, "h": rng.integers(7, size=1600), "x": x, "centre": centre})
    data["y"] = centre + rng.normal(size=1600)
    return data, pq.fit_regression("y ~ x + (x | g)", data, **QUICK)


def test_eliminating_the_groups_equals_dense_algebra(panel, rng, monkeypatch):
    monkeypatch.setattr("pymc_quantile.regression.engine.system._LEAST_PENALTY", 0)
    rows = panel[0][:500].assign(k=rng.integers(5, size=500))
    training = training_of("y ~ s(x) + (1 | h) + (x | g) + (x | k)", rows)
    layout = Layout(training)
    columns = layout.columns(training.design.frame)
    part = Part.of(columns, training.design.y, training.units, training.units.scheme, layout)
    weights = rng.uniform(1, 2, 500)
    sums = effect_sums(part, RowScores(part.y[:, None], weights), False)
    roots = [np.eye(block.places.shape[1]) * 0.5 + 0.2 for block in layout.blocks]
    priors = [Prior(root, np.ones(len(block.places))) for root, block in zip(roots, layout.blocks)]
    crossing = Crossing(layout, sums.curvature)
    system = System(layout, sums.curvature, crossing, np.ones(layout.size), priors)

    x = np.hstack([part.shared, *(columns.toarray() for columns in part.groups)])
    precision = (x.T * weights) @ x
    for block, root in zip(layout.blocks, roots):
        for places in 2 + block.places:
            precision[np.ix_(places, places)] += np.linalg.inv(root @ root.T)
    covariance = np.linalg.inv(precision)
    np.testing.assert_allclose(
        system.solve(sums.scores.T)[:, 0], covariance @ x.T @ part.y, atol=1e-8
    )
    for block, blocks in zip(layout.blocks, system.variances()):
        places = 2 + block.places
        np.testing.assert_allclose(
            blocks, covariance[places[:, :, None], places[:, None]], atol=1e-9
        )
    of_groups = np.linalg.inv(precision[layout.shared :, layout.shared :])
    draws = system.groups.draw(20_000, rng)
    np.testing.assert_allclose(
        draws.var(axis=1), of_groups.diagonal(), rtol=4.5 * (2 / 20_000) ** 0.5
    )


def test_normal_errors_give_the_linear_mixed_model(panel):
    data, fit = panel
    exact = smf.mixedlm("y ~ x", data, groups="g", re_formula="x").fit()
    table = fit.summary([0.5])
    np.testing.assert_array_less(np.abs(table["mean"].values - exact.fe_params), exact.bse_fe / 2)
    # The rows' noise in a median is pi / 2 times that in a mean. 500 draws leave an error of 3%.
    expected = np.sqrt(exact.bse_fe**2 + (np.pi / 2 - 1) * np.array([1, 3]) / 1600)
    np.testing.assert_allclose(table["sd"], expected, rtol=0.15)
    sds = [float(fit.idata["posterior"][f"{term}|g_sigma"].mean()) for term in "1x"]
    np.testing.assert_allclose(sds, np.sqrt(np.diag(exact.cov_re)), rtol=3 / 400**0.5)
    ours = fit.group_effects("g", 0.5).mean(DRAWS)[:, 0].to_pandas()
    theirs = pd.DataFrame(exact.random_effects).T.rename(index=str).loc[ours.index]
    assert np.std(ours.values - theirs.values) < 0.2  # The posterior sds are 0.37 and 0.55.


def test_each_groups_quantiles_cover(panel):
    data, fit = panel
    truth = data["centre"].to_numpy()[:200, None] + Z
    assert share_covered(fit.quantile(LEVELS, data[:200]), truth) == pytest.approx(
        0.9, abs=3 * 0.3 / 200**0.5
    )


@pytest.mark.parametrize("method", ["robust", "joint"])
@pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
def test_seen_new_and_typical_groups_and_the_population(panel, method):
    data = panel[0].assign(
        y=panel[0].eval("y - centre") + np.random.default_rng(0).normal(0, 2, 200)[panel[0]["g"]]
    )
    fit = pq.fit_regression(
        "y ~ x + (1 | g)", data, method=method, **QUICK | {"draws": 150, "tune": 150}
    )
    sd = float(fit.idata["posterior"]["1|g_sigma"].mean())
    centre = data["y"].mean()
    typical, whole = (
        fit.predict({"x": [0]}, LEVELS, groups=choice).values[0]
        for choice in ("typical", "population")
    )
    np.testing.assert_allclose(typical, centre + Z, atol=0.15)
    np.testing.assert_allclose(whole, centre + Z * np.hypot(sd, 1), atol=0.2)
    sds = fit.quantile(0.5, {"x": np.zeros(201), "g": np.arange(-1, 200)}).std(DRAWS).values[:, 0]
    new = sds[0]
    seen = sds[1:].mean()
    assert new == pytest.approx(sd, rel=3 / 300**0.5)  # the Monte Carlo error of 150 draws
    # Eight rows tell a group's effect about as well as their mean does, or at worst their median.
    assert 0.9 * 8**-0.5 < seen < 1.1 * (np.pi / 2 / 8) ** 0.5


def test_a_curve_takes_the_freedom_that_it_needs(rng):
    x = rng.uniform(0, 1, 600)
    noise = rng.normal(0, 0.3, 600)
    freedoms = []
    for truth in (2 * x, np.sin(6 * np.pi * x)):
        rows = {"x": x, "y": truth + noise * (0.5 + x)}
        draws = pq.fit_regression("y ~ s(x)", rows, **QUICK).quantile(LEVELS)
        expected = truth[:, None] + np.outer(0.3 * (0.5 + x), Z)
        assert share_covered(draws, expected) > 0.8 and draws.std(DRAWS).mean() < 0.08
        freedoms.append(curve_freedom(rows))
    assert freedoms[0] < 5 and 10 < freedoms[1] < 30


def test_curves_by_category_and_with_a_period(rng, ax, tmp_path):
    data = pd.DataFrame(
        {"t": rng.uniform(0, 36, 1200), "x": rng.uniform(-1, 1, 1200), "kind": ["a", "b"] * 600}
    )
    data["y"] = (
        np.cos(np.pi * data["t"] / 6)
        + np.where(data["kind"] == "a", 1, -1) * data["x"] ** 2
        + rng.normal(0, 0.3, 1200)
    )
    fit = pq.fit_regression("y ~ s(t, period=12) + s(x, by=kind)", data, **QUICK)
    season = fit.curve("t", 0.5, values=[0, 6, 1200]).mean(DRAWS).values[0]
    np.testing.assert_allclose(season, [1, -1, 1], atol=0.15)
    np.testing.assert_allclose(season[0], season[2])
    for line, sign in zip(fit.plot_curve("x", ax=ax).lines, (1, -1)):
        np.testing.assert_allclose(line.get_ydata(), sign * line.get_xdata() ** 2, atol=0.15)
    fit.save(tmp_path / "fit.nc")
    for again in (pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.predict(data[:3]), fit.predict(data[:3]))
    with pytest.warns(UserWarning, match="At 3 it is extrapolated"):
        fit.predict(data[:1].assign(x=3))


def test_a_curve_does_not_follow_what_clusters_share(rng):
    """Ten copies of a row count as one."""
    data = pd.DataFrame({"x": rng.uniform(0, 3, 200), "unit": range(200)})
    data["y"] = np.sin(data["x"]) + rng.normal(0, 0.3, 200)
    once = pq.fit_regression("y ~ s(x)", data, **QUICK).quantile(0.5, data)
    often = pq.fit_regression(
        "y ~ s(x)", pd.concat([data] * 10), clusters="unit", **QUICK
    ).quantile(0.5, data)
    assert float(often.std(DRAWS).mean() / once.std(DRAWS).mean()) == pytest.approx(1, abs=0.25)


def test_groups_are_saved_and_plotted(panel, tmp_path, ax):
    data, fit = panel
    fit.save(tmp_path / "fit.nc")
    rows = data[:2].assign(g=[5, "new"])
    np.testing.assert_array_equal(
        pq.load(tmp_path / "fit.nc").quantile(0.9, rows), fit.quantile(0.9, rows)
    )
    slopes = fit.plot_groups(term="x", ax=ax).lines[0].get_xdata()
    np.testing.assert_allclose(
        slopes, np.sort(fit.idata["posterior"]["x|g"].mean(DRAWS)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x):h", {}, "by=group"),
        ("y ~ s(x, k=5)", {}, "chooses its own smoothness"),
        ("y ~ s(I(x > 0))", {}, "3 distinct values"),
        ("y ~ s(absent, period=3)", {}, "no column 'absent'"),
        ("y ~ (x || g)", {}, "one bar"),
        ("y ~ (x | centre)", {}, "one row in each"),
        ("y ~ C(g) + C(h)", {}, r"\(1 \| h\)|\(1 \| g\)"),
        ("y ~ x", {"crossed_clusters": "h"}, "go with `clusters`"),
        ("y ~ (x | g)", {"method": "joint"}, "cannot take varying slopes"),
        ("y ~ s(x)", {"slopes": "constant"}, "a curve, and only the joint model"),
    ],
)
def test_refusals(formula, options, message, panel):
    with pytest.raises(ValueError, match=message):
        pq.fit_regression(formula, panel[0], **options)


def test_a_users_own_function_called_s_still_works(panel):
    assert training_of("y ~ s(x)", panel[0], s=np.abs).design.x.min() >= 0


@pytest.mark.filterwarnings("ignore:.*of the responses are 0")
@pytest.mark.parametrize("kind", ["timeouts", "zeros"])
def test_far_values_and_a_point_mass_of_zeros_leave_a_curve_right(kind, rng):
    x = rng.uniform(-1, 1, 1000)
    noise = rng.normal(size=1000)
    y = np.where(np.arange(1000) % 25, x + noise, 1e9)
    truth = x + stats.norm.ppf(0.75 / 0.96)
    if kind == "zeros":
        y = np.maximum(x + noise - 0.6, 0)
        truth = np.maximum(x + stats.norm.ppf(0.75) - 0.6, 0)
    draws = pq.fit_regression("y ~ s(x)", {"x": x, "y": y}, **QUICK).quantile(0.75)[..., 0]
    assert np.abs(draws.median(DRAWS) - truth).mean() < 0.15  # about two standard errors
