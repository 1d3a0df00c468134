"""Reading formulas, against patsy, Python and the columns that releases recorded."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pymc_quantile.legacy.first_release import FirstDesign
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.design import Design
from tests.support import training_of

_rng = np.random.default_rng(0)
DATA = pd.DataFrame(_rng.normal(size=(400, 4)), columns=["y", "x", "z", "w"]).assign(
    g=_rng.choice(list("abc"), 400), h=_rng.choice(["u", "v"], 400), k=_rng.integers(3, size=400)
)
FLAGGED = DATA.assign(flag=_rng.random(400) < 0.5)
CLEAN = frames.clean_frame(FLAGGED, FLAGGED.columns, ())


def design_of(formula, data=DATA, **scope):
    """Return the design that a formula gives on a table."""
    return training_of(formula, data, **scope).design


def matrix_of(design):
    """Return a design's columns, with the intercept's first if it has one."""
    return np.column_stack([np.ones((len(design.y), design.intercept + 0)), design.x])


def joined(parts):
    """Return a strategy that joins two pieces of a formula, or squares one."""
    binary = st.tuples(parts, st.sampled_from("++-*/:"), parts)
    return st.one_of(
        binary.map(" ".join),
        binary.map(lambda piece: f"({' '.join(piece)})"),
        parts.map(lambda piece: f"({piece}) ** 2"),
    )


FACTORS = st.sampled_from(
    ["x", "z", "g", "h", "flag", "I(w > 0)", "C(k)", "I(-x ** 2)", "np.exp(w / 2)"]
)


@settings(max_examples=200)
@given(st.recursive(FACTORS, joined, max_leaves=5), st.sampled_from(["", " - 1", " + 0", " + 1"]))
def test_generated_formulas_span_what_patsys_do(terms, ending):
    theirs = np.asarray(patsy.dmatrix(terms + ending, FLAGGED))
    assume(0 < theirs.shape[1] < 100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = matrix_of(Design(f"y ~ {terms}{ending}", CLEAN, {}, booleans=["flag"]))
    rank = np.linalg.matrix_rank
    assert ours.shape == theirs.shape
    assert rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs]))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("flag * x", ["Intercept", "flag", "x", "flag:x"]),
        ("flag / x", ["Intercept", "flag", "flag[False]:x", "flag[True]:x"]),
        ("0 + I(w > 0)", ["I(w > 0)[False]", "I(w > 0)[True]"]),
    ],
)
def test_a_boolean_keeps_its_name_where_it_is_one_column(terms, names):
    assert design_of(f"y ~ {terms}", FLAGGED).terms == names


def test_a_boolean_times_one_is_a_number():
    np.testing.assert_array_equal(design_of("y ~ 0 + I(1 * flag)", FLAGGED).x, FLAGGED[["flag"]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("terms", "slopes", "groups"),
    [
        (". + fe(g:h)", ["x", "z"], {"g:h": 6}),
        (". + fe(g) + (1 | h)", ["x", "z"], {"g": 3, "h": 2}),
        (". - g - h + fe(g)", ["x", "z"], {"g": 3}),
        (". - g + shrink(z + h)", ["x"], {}),
        ("x + shrink(.) + fe(`g`)", ["x"], {"g": 3}),
    ],
)
def test_a_dot_skips_groupings_and_shrunk_columns(terms, slopes, groups):
    design = design_of(f"y ~ {terms}", DATA[["y", "x", "z", "g", "h"]])
    for each in (design, Design(design.text, design.frame, {})):
        assert each.shown_terms[1:] == slopes
        assert {name: len(labels) for name, labels in each.factors.items()} == groups


RECORDED = json.loads(Path(__file__).with_name("recorded_columns.json").read_text())


@pytest.mark.parametrize(
    ("version", "terms"),
    [(key, terms) for key in ("format 1", "format 2") for terms in RECORDED[key]],
)
def test_names_and_columns_are_those_that_the_releases_recorded(version, terms):
    """Two training rows and three new ones, two of them beyond the splines' bounds."""
    then = RECORDED[version][terms]
    data = RECORDED["data"]
    arguments = f"y ~ {terms}", frames.clean_frame(data, data, ()), RECORDED["captured"]
    if version == "format 1":
        now = FirstDesign(*arguments, then["terms"], then["groups"])
    else:
        now = Design(*arguments)
    assert now.terms == then["terms"] and list(now.factors) == then["groups"]
    x = np.vstack([now.x[:2], now.matrix(now.read(RECORDED["new"]))])
    np.testing.assert_allclose(x, then["x"], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("np.exp(-x**2)", lambda d: np.exp(-(d.x**2))),
        ("I(2 ** -x ** 2)", lambda d: 2 ** -(d.x**2)),
        ("I(1e-3 * x % 2 + z // 1)", lambda d: 1e-3 * d.x % 2 + d.z // 1),
        ("I((x > 0) & ~(g == 'a'))", lambda d: (d.x > 0) & (d.g != "a")),
        ("I(-1 < x < 1)", lambda d: d.x.abs() < 1),
        ("I(g in ['a', 'b'])", lambda d: d.g != "c"),
        ("np.where(h == 'u', x, z)", lambda d: np.where(d.h == "u", d.x, d.z)),
        ("np.clip(x, a_min=low, a_max=z)", lambda d: np.minimum(np.maximum(d.x, -9), d.z)),
        ("I(x / x.std() * np.pi)", lambda d: d.x / d.x.std() * np.pi),
        ("x %in% z", lambda d: d.x * d.z),
        ("I(g != '(~`')", None),
    ],
)
def test_code_means_what_it_does_in_python(code, expected):
    if expected is None:
        with pytest.raises(ValueError, match="is constant"):
            design_of(f"y ~ {code}")
        return
    np.testing.assert_allclose(design_of(f"y ~ {code}", low=-9, z=100.0).x[:, 0], expected(DATA))


def test_the_left_side_is_arithmetic_and_distinct_terms_stay_distinct():
    design = design_of("y - 2 * w ~ I((x + z) * w) + I(x + z * w) + I(x+z*w)")
    np.testing.assert_allclose(design.y, DATA.y - 2 * DATA.w)
    assert design.terms == ["Intercept", "I((x + z) * w)", "I(x + z * w)"]


def test_a_column_may_have_any_name():
    names = {"y": "yield", "x": "Sepal.Length", "z": "a b", "w": 0, "g": "class", "k": "scale"}
    formula = "yield ~ np.abs(Sepal.Length) + scale(`a b`) + `0` + class + scale"
    design = design_of(formula, DATA.rename(columns=names))
    np.testing.assert_array_equal(design.x, design_of("y ~ np.abs(x) + scale(z) + w + g + k").x)


def test_a_group_that_is_also_a_term_keeps_its_numbers():
    assert design_of("y ~ k + (1 | k) + (1 | g / h)").terms == ["Intercept", "k"]


@pytest.mark.parametrize(
    "terms",
    ["x z", "x + z)", "(x + z", "x ~ z", "x, z", "x # z", "2 * x", "x + 2", "-x + z", "x | g"]
    + ["x ** z", "x + 'z'", "I(x if z else w)", "x; z", "x = z", "I(x z)", "x $"],
)
def test_what_cannot_be_read_whole_is_refused(terms):
    with pytest.raises(ValueError, match="Cannot read the `formula`"):
        design_of(f"y ~ {terms}")


def test_likely_slips_are_named():
    with pytest.raises(ValueError, match=r"a power is written \*\*"):
        design_of("y ~ I(x ^ 2)")
    for terms, cure in (("x ** 2", r"I\(x \*\* 2\)"), ("x - z", r"I\(a - b\)")):
        with pytest.warns(UserWarning, match=cure):
            assert design_of(f"y ~ {terms}").terms == ["Intercept", "x"]
