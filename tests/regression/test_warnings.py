"""One cause gives one warning, which names what was asked for and a cure that applies."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pq
from pymc_quantile.regression.tables import cures
from tests.regression.engine.solving import short_fit
from tests.regression.formulas.test_formula import DATA, design_of

QUICK = {"chains": 1, "draws": 100, "random_seed": 0}


def heard(action):
    """Return the text of every warning that an action raises. Each must point at the caller."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    assert all(Path(__file__).parent in Path(warning.filename).parents for warning in caught)
    return [str(warning.message) for warning in caught]


def both_orders(first, second):
    """Return the two designs in which these clusterings cross."""
    return [
        {"clusters": first, "crossed_clusters": second},
        {"clusters": second, "crossed_clusters": first},
    ]


@pytest.fixture
def panel(rng):
    """Return 40 firms in 25 years, with a term that only two years have."""
    firm, year = np.divmod(np.arange(1000), 25)
    x, y = rng.normal(size=(2, 1000))
    return pd.DataFrame(
        {"firm": firm, "year": year, "era": year % 4, "t": year < 2, "x": x, "y": y}
    )


@pytest.mark.parametrize("design", [{"clusters": "era"}, *both_orders("firm", "era")])
def test_few_clusters_give_one_warning(design, panel):
    (said,) = heard(lambda: short_fit("y ~ x", panel, draws=50, **design).summary())
    assert "With fewer than 20" in said
    columns = {argument: panel[name] for argument, name in design.items()}
    assert len(heard(lambda: pq.fit_quantiles(panel["y"], **columns, **QUICK).summary(0.9))) == 1


@pytest.mark.parametrize("design", both_orders("firm", "year"))
def test_a_term_in_few_clusters_of_either_kind_gives_one_warning(design, panel):
    (said,) = heard(lambda: short_fit("y ~ t", panel, draws=50, **design).summary(0.5))
    assert (
        said.startswith("`t` has an effective sample size of 2 clusters")
        and "merge" not in said.lower()
    )


def test_a_thin_level_is_named_as_it_was_asked_for(rng):
    rows = {"kind": np.minimum(np.arange(1000) // 60, 2), "y": rng.normal(size=1000)}
    fit = short_fit("y ~ C(kind)", rows, draws=50)
    (said,) = heard(lambda: fit.summary(0.998))
    assert re.findall(r"level (\S+)", said) == ["0.998"] and "merge rare categories" in said


def test_groups_share_one_warning_that_names_them(rng):
    fit = pq.fit_quantiles(rng.normal(size=240), by=list("abcdef") * 40, **QUICK)
    (said,) = heard(lambda: fit.summary(0.9999, differences=True, point="median"))
    assert said.startswith("In the group 'a': The data support")
    assert said.endswith("in the group 'c', in the group 'd', and in 2 more.")


@pytest.mark.parametrize(
    ("response", "cure"),
    [
        ("np.exp(y)", "try np.log(np.exp(y)) as the response"),
        ("np.floor(np.exp(y))", "try np.log1p(np.floor(np.exp(y))) as the response"),
        ("I(np.exp(y) - 1)", None),
        ("I(y + 9)", None),
        ("np.log1p(np.exp(3 * y))", None),
    ],
)
def test_logs_are_advised_only_for_a_skewed_response_that_has_them(response, cure):
    assert cures.log_of_response(design_of(f"{response} ~ x")) == cure


def test_a_terms_cure_suits_its_kind():
    design = design_of("y ~ x + np.exp(z) + g + rare", DATA.assign(rare=DATA["w"] > 2))
    offered = [cures.of_term(design, term) for term in design.terms]
    assert offered == [None, None, "transform its skewed covariate", None, None, None]
    assert cures.fewer_terms(design_of("y ~ x + (x | g)")) == "try fewer varying slopes"
    assert cures.fewer_terms(design_of("y ~ x")) is None


@pytest.mark.parametrize(
    "labels",
    [
        ["<=20", "20-50", ">50"],
        ["$0-9,999", "$10,000-49,999", "$50,000+"],
        ["1", "2-4", "5 or more"],
    ],
)
def test_bands_are_categories(labels):
    assert not heard(lambda: design_of("y ~ x", DATA.assign(x=np.array(labels)[DATA["k"]])))
