"""Each guard on a column holds for each kind of term that the column can enter."""

import numpy as np
import pandas as pd
import pytest

from pymc_quantile.regression.formulas import ridge
from pymc_quantile.regression.formulas.covariates import is_constant
from tests.regression.engine.solving import errors_in_sds, short_fit
from tests.regression.formulas.test_formula import DATA, design_of
from tests.support import SIGMAS

KINDS = {
    "plain": "{} + z",
    "curve": "s({}) + z",
    "periodic": "s({}, period=7) + z",
    "monotone": "s({}, increasing=True) + z",
    "surface": "te({}, z)",
    "shrunk": "shrink({} + z + w)",
    "varying": "z + (0 + {} | g)",
}
each_kind = pytest.mark.parametrize("terms", KINDS.values(), ids=KINDS)


def wide(rng, rows, columns):
    """Return standard normal columns c0, c1, ..., with y = c0 + c1 + noise."""
    table = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("c")
    return table.assign(y=table["c0"] + table["c1"] + rng.normal(size=rows))


@each_kind
@pytest.mark.parametrize("count", [1, 5])
def test_a_far_code_is_named(terms, count):
    coded = DATA.assign(x=np.where(np.arange(400) < count, 9999, DATA["x"]))
    with pytest.warns(UserWarning, match="where `x` is 9999"):
        design_of(f"y ~ {terms.format('x')}", coded)


@each_kind
@pytest.mark.filterwarnings("error")
def test_a_long_tail_is_no_far_code(terms):
    assert len(design_of(f"y ~ {terms.format('x')}", DATA.assign(x=np.exp(DATA["x"]))).y) == 400


@each_kind
def test_numbers_as_text_are_refused(terms):
    with pytest.raises(ValueError, match="`x` holds numbers stored as text"):
        design_of(f"y ~ {terms.format('x')}", DATA.assign(x=DATA["x"].round(1).astype(str)))


@each_kind
def test_a_step_is_found(terms):
    design = design_of(f"y ~ {terms.format('np.floor(2 * x)')}")
    assert design.step_in("x") == "np.floor(2 * x)" and design.step_in("z") is None


@each_kind
def test_a_term_that_is_nan_drops_its_row(terms):
    with pytest.warns(UserWarning, match=f"Dropped {np.sum(DATA['x'] < -2)} of 400"):
        design_of(f"y ~ {terms.format('np.sqrt(x + 2)')}")


@each_kind
def test_a_term_that_needs_the_other_rows_is_not_built_for_new_ones(terms):
    design = design_of(f"y ~ {terms.format('x.rank()')}")
    with pytest.raises(ValueError, match=r"`x.rank\(\)` depends on which other rows"):
        design.matrix(design.read(DATA[:5]))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["plain", "curve", "periodic", "monotone", "surface", "shrunk"])
def test_a_column_that_varies_only_by_rounding_is_constant(kind, dtype, rng):
    totals = rng.dirichlet(np.ones(9), 400).astype(dtype).sum(axis=1)
    formula = f"y ~ {KINDS[kind].format('x')}"
    if kind != "shrunk":
        with pytest.raises(ValueError, match=r"is constant|distinct values"):
            design_of(formula, DATA.assign(x=totals))
        return
    design = design_of(formula, DATA.assign(x=totals))
    (components,) = design.curves.values()
    moved = components(design.read(DATA.assign(x=0.99)))
    np.testing.assert_allclose(moved, components(design.frame), atol=1e-12)


def test_dates_and_codes_far_from_zero_are_not_constant():
    assert not is_constant(20_240_101.0 + np.arange(3))
    assert not is_constant(1.7e9 + np.linspace(0, 1, 50))


@pytest.mark.parametrize("terms", ["s(x)", "s(x, increasing=True)", "te(x, z)"])
def test_a_long_tailed_covariate_can_bend_at_its_dense_end(terms, rng):
    logs, z, noise = rng.normal(size=(3, 1500))
    slope = 0.4 * ("z" in terms)
    rows = {"x": np.exp(2 * logs), "z": z, "y": logs * (1 + slope * z) + 0.3 * noise}
    points = np.array([-2.0, -2.0, -1.5, -1.5])
    sides = np.array([-1.0, 1.0, -1.0, 1.0])
    draws = short_fit(f"y ~ {terms}", rows).quantile(0.5, {"x": np.exp(2 * points), "z": sides})
    assert errors_in_sds(draws[..., 0], points * (1 + slope * sides)).max() < SIGMAS


def test_a_new_shrunk_category_has_the_spread_of_the_known_ones(rng):
    effects = rng.normal(0, 2, 40)
    codes = np.arange(1200) % 40
    rows = pd.DataFrame({"kind": [f"k{code}" for code in codes], "x": rng.normal(size=1200)})
    fit = short_fit("y ~ shrink(kind + x)", rows.assign(y=effects[codes] + rng.normal(size=1200)))
    new = pd.DataFrame({"kind": ["k0", "new", "other"], "x": 0.0})
    known, first, second = fit.quantile(0.5, new).values[0, :, :, 0].T
    assert known.std() < 0.4
    assert first.mean() == pytest.approx(effects.mean(), abs=0.2)
    assert first.std() == pytest.approx(effects.std(), rel=0.25)  # The prior's sd is learned.
    assert abs(np.corrcoef(first, second)[0, 1]) < SIGMAS * np.hypot(1 / 8, 1 / 20)


def test_what_the_rows_cannot_tell_of_a_shrunk_effect_keeps_its_prior(rng):
    rows = pd.DataFrame(rng.normal(size=(100, 300))).add_prefix("c")
    slopes = rng.normal(size=300)
    fit = short_fit("y ~ shrink(.)", rows.assign(y=rows @ slopes + rng.normal(size=100)))
    corners = pd.DataFrame(np.vstack([np.zeros(300), np.eye(300)]), columns=rows.columns)
    heights = fit.quantile(0.5, corners).isel(level=0)
    z = errors_in_sds(heights.isel(obs=slice(1, None)) - heights.isel(obs=0, drop=True), slopes)
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.3)
    with pytest.warns(UserWarning, match="of `c0` lies outside the principal components"):
        fit.effect("c0", 0.5)


@pytest.mark.filterwarnings("error")
def test_a_shrunk_effect_that_is_fitted_whole_does_not_warn(rng):
    effect = short_fit("y ~ shrink(.)", wide(rng, 300, 10)).effect("c0", 0.5)
    assert errors_in_sds(effect, 1) < SIGMAS


def test_a_total_beside_its_shrunk_parts_is_named(rng):
    rows = wide(rng, 300, 10).eval("total = c0 + c1")
    with pytest.warns(UserWarning, match="`total` is a sum of the columns in shrink"):
        slope = short_fit("y ~ total + shrink(.)", rows).coefficients(0.5).sel(term="total")
    assert slope.std() < 1


def test_the_prediction_of_a_plain_term_leaves_it_noise_of_its_own(rng):
    for _ in range(10):
        columns = rng.normal(size=(80, 120))
        columns -= columns.mean(axis=0)
        x = columns[:, :2].sum(axis=1, keepdims=True) + 0.7 * rng.normal(size=(80, 1))
        slopes = ridge.RidgePath(columns, x, np.ones(80)).likeliest(79).slopes
        assert np.std(x - columns @ slopes.sum(axis=1, keepdims=True)) > 0.3 * x.std()


@pytest.mark.parametrize("is_one_column", [False, True])
def test_too_many_shrunk_columns_are_refused_in_few_words(is_one_column):
    rows = pd.DataFrame(np.eye(5, 2001)).add_prefix("c")
    if is_one_column:
        rows = pd.DataFrame({"c0": range(2000), "label": [f"id{k}" for k in range(2000)]})
    with pytest.raises(ValueError, match=r"shrink\(\) has 2,001 columns") as error:
        design_of("y ~ shrink(.)", rows.assign(y=rows["c0"]))
    assert len(str(error.value)) < 300
