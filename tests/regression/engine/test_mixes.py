"""Every mix of terms, groupings and designs, on made-up tables with a planted treatment.

The treatment `t` has no effect, but it goes with what each formula controls for. This is a small
version of `benchmarks/every_table.py`, and the cases after it are faults that such mixes had.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.regression.formulas.design import Design
from tests.regression.engine.solving import DRAWS, LEVELS, errors_in_sds, short_fit
from tests.support import SIGMAS

TERMS = [
    "t + x1 + x2",
    "t + s(x1) + s(x2)",
    "t + te(x1, x2)",
    "t + shrink(x1 + x2)",
    "s(t) + x1 + x2",
    "x1 + shrink(t + x2)",
]
GROUPINGS = ["", " + (1 | g)", " + fe(g)", " + fe(g) + fe(h)"]
DESIGNS = [{}, {"clusters": "g"}, {"clusters": "g", "crossed_clusters": "h"}]
# How a response is made from a linear predictor with normal errors.
RESPONSES = [
    lambda z: z,
    lambda z: np.exp(z / 3),
    lambda z: np.round(2 * z),
    lambda z: np.maximum(z + 1, 0),
    lambda z: z * np.abs(z),
]


def planted_table(terms, groupings, respond, rng):
    """Return 1,400 rows, whose treatment goes with what these terms and groupings control for."""
    rows = pd.DataFrame({"g": np.arange(1400) % 40, "h": rng.integers(10, size=1400)})
    of_g = rng.normal(size=40)[rows["g"]]
    of_h = rng.normal(size=10)[rows["h"]]
    rows["x1"] = rng.normal(size=1400)
    rows["x2"] = rng.gamma(3, size=1400)
    rows["y"] = respond(rows["x1"] + (rows["x2"] - 3) / 2 + of_g + of_h / 2 + rng.normal(size=1400))
    controlled = np.abs(rows["x1"]) if "(x1)" in terms or "te(" in terms else rows["x1"]
    controlled = controlled + of_g * ("fe(g)" in groupings) + of_h * ("fe(h)" in groupings)
    return rows.assign(t=controlled + rng.normal(size=1400))


@pytest.fixture(scope="module")
def sweep():
    """Return a line for each mix, fitted to 400 rows. The others judge its predictions."""
    rng = np.random.default_rng(0)
    lines = []
    mixes = itertools.product(TERMS, GROUPINGS, DESIGNS)
    for (terms, groupings, design), respond in zip(mixes, itertools.cycle(RESPONSES)):
        rows = planted_table(terms, groupings, respond, rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = short_fit(f"y ~ {terms}{groupings}", rows[:400], 100, **design)
            plain = short_fit(f"y ~ {TERMS[0]}", rows[:400], 20)
            effects = fit.effect("t", LEVELS, values=(0, 1))
            losses = [each.score(rows[400:], LEVELS)["loss"].mean() for each in (fit, plain)]
        lines.append(
            {
                "z": errors_in_sds(effects, 0).ravel()[1:],  # The lowest level may lie on zeros.
                "loss": losses[0] / losses[1],
                "failed": any(each.category is pq.ConvergenceWarning for each in caught),
            }
        )
    return pd.DataFrame(lines)


def test_every_mix_covers_and_predicts_and_converges(sweep):
    z = np.concatenate(sweep["z"])
    # The two levels of a fit count as one. The effect is where a prior is centred, so z is small.
    assert np.mean(z < stats.norm.ppf(0.95)) > 0.9 - 3 * 0.3 / len(sweep) ** 0.5
    assert np.median(z) / stats.norm.ppf(0.75) > 0.75 * (1 - 3 * 1.17 / len(sweep) ** 0.5)
    assert z.max() < SIGMAS
    assert sweep["loss"].max() < 1.25
    assert not sweep["failed"].any()


def confounded_panel(rng):
    """Return 300 groups of four, each group's mean of x, and x."""
    g = np.arange(1200) // 4
    mean = rng.normal(size=300)[g]
    return pd.DataFrame({"g": g, "mean": mean, "x": mean + rng.normal(0, 0.5, 1200)})


@pytest.mark.parametrize("terms", ["s(x)", "te(x, z)", "shrink(x + z)", "x"])
def test_every_kind_of_term_is_fitted_within_groups(terms, rng):
    rows = confounded_panel(rng).assign(z=rng.normal(size=1200))
    rows["y"] = rows["x"] + rows["mean"] ** 2 + 2 * rows["mean"] + rng.normal(size=1200)
    rise = short_fit(f"y ~ {terms} + fe(g)", rows).effect("x", 0.5, values=(0, 1.5))
    assert errors_in_sds(rise, 1.5) < SIGMAS and rise.std() < 0.2


def test_a_treatment_beside_shrunk_controls_is_compared_within_groups(rng, tmp_path):
    rows = confounded_panel(rng).assign(z=rng.normal(size=1200), w=rng.uniform(1, 2, 1200))
    rows["t"] = 2 * (rows["x"] - rows["mean"]) + rng.normal(0, 0.5, 1200)
    rows["y"] = rows["x"] - 2 * rows["mean"] + rng.normal(0, 0.5, 1200)
    fit = short_fit("y ~ t + shrink(x + z) + fe(g)", rows, sampling_weights="w")
    slope = fit.coefficients(0.5).sel(term="t")
    assert errors_in_sds(slope, 0) < SIGMAS and slope.std() < 0.06
    fit.save(tmp_path / "fit.nc")
    again = pq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.predict(rows[:9]), fit.predict(rows[:9]))


def test_what_shrunk_columns_predict_of_a_term_is_found_within_groups(rng):
    rows = confounded_panel(rng).assign(y=0.0, z=rng.normal(size=1200))
    rows["t"] = 2 * (rows["x"] - rows["mean"]) + rng.normal(0, 0.5, 1200)
    predicted = Design("y ~ t + shrink(x + z) + fe(g)", rows, {}).x[:, -1]
    # Within groups the slope is 2, with an sd of 0.03. Over all rows it is 0.4.
    assert stats.linregress(rows["x"], predicted).slope == pytest.approx(2, abs=SIGMAS * 0.03)


def test_under_fe_a_curve_leaves_new_groups_only_their_own_spread(rng):
    """The groups differ greatly along the curve, but their own effects have an sd of 0.5."""
    rows = confounded_panel(rng)
    effects = rng.normal(0, 0.5, 300)
    rows["y"] = rows["x"] ** 2 + rows["x"] ** 3 + effects[rows["g"]] + rng.normal(0, 0.3, 1200)
    fit = short_fit("y ~ s(x) + fe(g)", rows)
    fitted = fit.group_effects("g", 0.5).mean(DRAWS).values.ravel()
    assert np.std(fitted - effects) < 0.3
    new = fit.quantile(0.5, {"x": [0], "g": [-1]}).std()
    assert float(new) == pytest.approx(0.5, abs=0.15)


def test_the_groups_means_follow_sampling_weights(rng):
    rows = confounded_panel(rng).assign(y=0.0)
    weights = np.exp(rows["x"] - rows["mean"]).to_numpy()
    design = Design("y ~ x + fe(g)", rows, {}, np.ones(1200), weights)
    within = design.x[:, 0] - design.x[:, 1]
    means = np.bincount(rows["g"], weights * within) / np.bincount(rows["g"], weights)
    assert np.ptp(means) < 1e-9


def test_the_size_of_fixed_effects_leaves_a_slope_alone(rng):
    unit, year = np.divmod(np.arange(1000), 10)
    treated = 1.0 * (year >= rng.integers(2, 14, 100)[unit])
    noise = rng.normal(0, 0.3, 1000)
    effects = rng.normal(size=100)[unit] + rng.normal(size=10)[year]
    rows = pd.DataFrame({"unit": unit, "year": year, "treated": treated})
    dummies = np.column_stack([treated, np.eye(100)[unit], np.eye(10)[year]])
    least = 0.3 * np.linalg.pinv(dummies.T @ dummies)[0, 0] ** 0.5  # the sd of least squares
    for size in (3, 10_000):
        rows["y"] = treated + size * effects + noise
        slope = short_fit("y ~ treated + fe(unit) + fe(year)", rows).coefficients(0.5)[..., 1]
        assert errors_in_sds(slope, 1) < SIGMAS
        assert 0.8 * least < slope.std() < 1.6 * least


@pytest.mark.parametrize(
    "terms", ["x + fe(g) + fe(h)", "s(x) + fe(g) + fe(h)", "shrink(x + z) + (1 | g)"]
)
def test_a_design_moves_no_estimate_but_a_curve_that_could_follow_the_clusters(terms, rng):
    g, h = np.divmod(np.arange(900), 15)
    shared = 2 * rng.normal(size=60)[g] + rng.normal(size=15)[h]
    rows = pd.DataFrame(
        {"g": g, "h": h, "x": shared / 2 + rng.normal(size=900), "z": rng.normal(size=900)}
    )
    rows["y"] = np.sin(rows["x"]) + shared + rng.normal(0, 0.3, 900)
    plain, crossed = (
        short_fit(f"y ~ {terms}", rows, 2000, **design).quantile(LEVELS, rows[::30])
        for design in ({}, DESIGNS[2])
    )
    # Only the pooling across levels reads the design's variances, and it moves far less than an sd.
    assert errors_in_sds(plain, crossed.mean(DRAWS).values).mean() < 0.2


@pytest.mark.filterwarnings("ignore:.*of the responses are 0")
@pytest.mark.parametrize("floor", [-np.inf, 0])
def test_shrunk_confounders_predict_as_plain_ones(floor, rng):
    rows = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["a", "b"])
    rows["t"] = rows["a"] + rng.normal(size=2000)
    rows["y"] = np.maximum(rows["a"] + rows["b"] + rng.normal(0, 0.3, 2000), floor)
    fits = [short_fit(f"y ~ t + {terms}", rows[:700]) for terms in ("a + b", "shrink(a + b)")]
    plain, shrunk = (fit.score(rows[700:], LEVELS)["loss"].mean() for fit in fits)
    assert shrunk < 1.1 * plain
    plain, shrunk = (fit.cdf(0, {"a": [0], "b": [0], "t": [0]}).std() for fit in fits)
    assert shrunk < 1.5 * plain


def test_rows_that_differ_only_in_shrunk_columns_stay_apart(rng):
    rows = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    rows["y"] = np.round(4 * rows["a"] + rng.normal(size=600))
    effect = short_fit("y ~ shrink(a + b)", rows).effect("a", 0.5)
    assert errors_in_sds(effect, 4) < SIGMAS and effect.std() < 0.1


def test_timeouts_leave_the_other_tail_alone(rng):
    x = rng.uniform(-1, 1, 4000)
    y = np.where(np.arange(4000) % 10, x + rng.exponential(size=4000), 1e4)
    fit = short_fit("y ~ s(x)", {"x": x, "y": y})
    assert fit.reach[0] < 0.001 and fit.reach[1] < 0.9
    assert errors_in_sds(fit.quantile(0.05, {"x": [0]}), stats.expon.ppf(0.05 / 0.9)) < SIGMAS


def test_groups_that_lie_far_away_are_not_timeouts(rng):
    g = np.arange(4000) % 20
    rows = {"g": g, "y": 200 * (g < 2) + rng.normal(size=4000)}
    draws = short_fit("y ~ (1 | g)", rows).quantile([0.01, 0.99], {"g": [5]})
    assert (
        errors_in_sds(draws, stats.norm.ppf([0.01, 0.99])).max() < SIGMAS
        and draws.std(DRAWS).max() < 0.3
    )
