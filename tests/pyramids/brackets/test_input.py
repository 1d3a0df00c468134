"""Data that are brackets but come in another form, or go to a call that cannot take them."""

from contextlib import nullcontext

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_quantile as pq

pytestmark = pytest.mark.filterwarnings("error")
BRACKETS = pd.IntervalIndex.from_breaks([0, 5, 10, 25, 50, np.inf])
COUNTS = np.array([300, 900, 500, 200, 30])
INF = np.inf


@pytest.mark.parametrize(
    "labels, edges, closed",
    [
        (["10-20", "<10", "20-50", "50+"], [-INF, 10, 20, 50, INF], "right"),
        (["0-9", "10-19", "20-39", "40 and over"], [0, 10, 20, 40, INF], "left"),
        (["Under $5,000", "$5,000 to $20,000", ">$20k"], [-INF, 5000, 20_000, INF], "right"),
        (["(-inf, -2.5]", "(-2.5,100]", "(100,200]"], [-INF, -2.5, 100, 200], "right"),
        (["[1,2)", "[2,4)", "[4,Inf)"], [1, 2, 4, INF], "left"),
    ],
)
def test_text_is_refused_with_the_line_that_converts_it(labels, edges, closed):
    y = pd.Series(labels * 10, dtype="category")
    with pytest.raises(ValueError, match="brackets as text") as error:
        pq.fit_quantiles(y)
    converted = eval(str(error.value).partition("by it: ")[2], {"pd": pd, "np": np, "y": y})
    assert sorted(set(converted)) == list(pd.IntervalIndex.from_breaks(edges, closed))
    assert converted.notna().all() and "between edges" in pq.fit_quantiles(converted).description


@pytest.mark.parametrize(
    "y, options, message",
    [
        (["0-10", "30-20", "10-20"], {}, "'30-20' has reversed ends"),
        (["0-10", "10-20", "refused"], {}, r"Add or drop \['refused'\]"),
        (["red", "green"], {}, "pd.to_numeric"),
        ([(0, 1), (3, 2), (4, None)], {}, "from_arrays.*1 rows with missing.*1 rows with reversed"),
        (pd.cut([1, 2, 7, 99], [0, 5, 10]), {}, "1 intervals with missing ends"),
        (pd.interval_range(pd.Timestamp("2020"), periods=4), {}, "dates"),
        (BRACKETS, {"weights": COUNTS / COUNTS.sum()}, "are shares"),
        (BRACKETS, {"weights": [0, 50, 0, 0, 0]}, "too few brackets"),
        (BRACKETS, {"weights": COUNTS[1:]}, "4 values for 5 rows"),
        (BRACKETS, {"lower": 7}, "from 0 to 5, outside"),
        (BRACKETS, {"censored": [False] * 5}, "an infinite end"),
        (np.arange(12.0), {"resolution": [1, 3] * 6}, "pd.IntervalIndex.from_arrays"),
        (
            pd.IntervalIndex.from_arrays([0] * 5, BRACKETS.right),
            {"weights": COUNTS.cumsum()},
            "cumulative",
        ),
    ],
)
def test_bad_brackets_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        pq.fit_quantiles(y, **options)


def test_intervals_on_dask_are_counted_first():
    y = dd.from_pandas(pd.Series(pd.Categorical(BRACKETS.repeat(COUNTS))), 2)
    with pytest.raises(ValueError, match=r"value_counts\(\).compute"):
        pq.fit_quantiles(y)
    fit = pq.fit_quantiles(y.value_counts().compute(), draws=5, random_seed=0)
    expected = pq.fit_quantiles(BRACKETS, weights=COUNTS, draws=5, random_seed=0)
    np.testing.assert_allclose(fit.quantile(0.5), expected.quantile(0.5))


def test_intervals_of_no_width_are_plain_values(rng):
    y = rng.normal(size=100)
    fits = [
        pq.fit_quantiles(data, random_seed=1) for data in (y, pd.IntervalIndex.from_arrays(y, y))
    ]
    np.testing.assert_array_equal(fits[0].quantile(), fits[1].quantile())


def test_counts_that_look_cumulative_warn():
    pq.fit_quantiles(BRACKETS, weights=COUNTS, draws=5)
    with pytest.warns(UserWarning, match="as cumulative ones do"):
        pq.fit_quantiles(BRACKETS, weights=COUNTS.cumsum(), draws=5)


def test_a_series_indexed_by_intervals_is_never_taken_for_values_in_silence():
    with pytest.warns(UserWarning) as caught:
        pq.fit_quantiles(pd.Series(COUNTS, BRACKETS, name="households"), draws=5)
    assert "pass the index as the data" in str(caught[0].message)


def test_survey_weights_on_single_rows_warn_but_a_tables_counts_need_not_be_whole(rng):
    pq.fit_quantiles(BRACKETS, weights=COUNTS + 0.5, draws=5)
    with pytest.warns(UserWarning, match="pass `sampling_weights`"):
        pq.fit_quantiles(BRACKETS.repeat(20), weights=rng.uniform(50, 900, 100), draws=5)


@pytest.mark.parametrize(
    "levels, values, options, message",
    [
        ([25, 50, 75], [1, 2, 3], {}, "percentages"),
        ([0.25, 0.5, 0.75], [1, 3, 2], {}, "reversed"),
        ([0.25, 0.5, 0.75], [1, 2], {}, "one quantile for each"),
        ([0.25, 0.5, 0.75], [1, np.nan, 2], {}, "missing"),
        ([0.25, 0.5, 0.75], [1, 2, 3], {"lower": 2}, "outside `lower`"),
        ([0.25, 0.5, 0.75], [1, 2, 3], {"n": 0.5}, "size of the sample"),
    ],
)
def test_bad_published_quantiles_are_named(levels, values, options, message):
    with pytest.raises(ValueError, match=message):
        pq.brackets_from_quantiles(levels, values, **{"n": 50} | options)


def substitute(y, **options):
    """Build a model with the substitute likelihood."""
    with pm.Model():
        q = pq.QuantilePyramid("q", 2)
        pq.SubstituteLikelihood("y", q, base=pm.Normal.dist(0, 20), observed=y, **options)


def regression(y, **options):
    """Fit a regression on the row's number."""
    data = pd.DataFrame({"y": y, "x": np.arange(len(y))})
    pq.fit_regression("y ~ x", data, method="robust", draws=20, **options)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("call", [substitute, regression, pq.bernstein_von_mises])
def test_other_calls_name_those_that_take_intervals(call):
    for y in (BRACKETS.repeat(9), pd.Categorical(BRACKETS.repeat(9))):
        with pytest.raises(ValueError, match=r"pq\.fit_quantiles.*pq\.PyramidNormal"):
            call(y)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("call", [substitute, regression, pq.fit_quantiles])
def test_only_a_coarse_resolution_warns(call, rng):
    y = rng.normal(0, 10, 3000)
    call(np.round(y), resolution=1)
    # A regression then also needs the joint model.
    refusal = pytest.raises(ValueError, match="joint") if call is regression else nullcontext()
    with pytest.warns(UserWarning, match=r"`resolution` is coarse.*pq\.fit_quantiles"), refusal:
        call(np.round(y, -1) / 100, resolution=0.1)
