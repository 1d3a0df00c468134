"""New rows are read as the training rows were, in any container and type."""

import datetime
import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_quantile as pq
from pymc_quantile.regression.answers.arguments import typical_values
from tests.regression.formulas.test_formula import DATA, design_of

TABLE = DATA.assign(
    flag=DATA.z > 0,
    size=pd.Categorical(DATA.g.map({"a": "S", "b": "M", "c": "L"}), ["S", "M", "L"], ordered=True),
    day=pd.to_datetime("2020-01-01") + pd.to_timedelta(12 * DATA.k, "h"),
)
TERMS = [
    "I(x - np.mean(x)) + I(z / z.std()) + I(w > np.quantile(w, 0.7))",
    "bs(x, df=4):h + poly(z, 2) + scale(np.abs(w - w.median()))",
    "C(k, levels=[2, 0, 1]) + C(x > 0) + S(g)",
    "I(size > 'S') + C(flag) + (1 | day)",
    "pd.cut(x, [-9, 0, 1, 9]) + size + (1 | k:flag)",
    "C(day) + flag + (1 | g)",
]
RETYPED = {
    "as it was": lambda d: d,
    "objects": lambda d: d.astype(object),
    "categories": lambda d: d.astype(object).astype("category"),
    "floats": lambda d: d.astype({"k": "f4", "flag": float, "size": str}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow backend": lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas,
    "pyarrow": pa.table,
    "lists": lambda d: d.to_dict("list"),
}


@cache
def trained(terms, categorical):
    """Return the design of these terms, with two columns optionally made categorical."""
    table = TABLE.astype({"flag": "category", "k": "category"}) if categorical else TABLE
    return design_of(f"y ~ {terms}", table, pd=pd)


@settings(max_examples=150)
@given(
    st.sampled_from(TERMS),
    st.booleans(),
    st.lists(st.integers(0, 399), min_size=1, max_size=5),
    st.sampled_from(list(RETYPED)),
)
def test_any_subset_in_any_type_is_read_as_in_training(terms, categorical, rows, kind):
    design = trained(terms, categorical)
    frame = design.read(RETYPED[kind](TABLE.iloc[rows]))
    np.testing.assert_allclose(design.matrix(frame), design.x[rows], rtol=1e-12, atol=1e-14)
    np.testing.assert_array_equal(design.group_codes(frame), design.groups[rows])


@pytest.mark.parametrize("term", ["x.rank()", "pd.qcut(x, 3)", "own(x)", "np.cumsum(x)"])
def test_a_term_that_needs_the_other_rows_is_refused_for_new_ones(term):
    design = design_of(f"y ~ {term}", pd=pd, own=lambda x: x - x.mean())
    np.testing.assert_array_equal(design.matrix(design.read(DATA)), design.x)
    with pytest.raises(ValueError, match="depends on which other rows"):
        design.matrix(design.read(DATA[:50]))


def test_a_date_labels_one_group_in_any_type():
    design = trained("x + (1 | day)", False)
    for day in (datetime.date(2020, 1, 1), np.datetime64("2020-01-01"), "2020-01-01"):
        assert design.group_codes(design.read({"x": [0], "day": [day]})).item() == 0


def written(write, read, **options):
    """Return the table after writing it to a file and reading it back."""
    file = io.BytesIO()
    getattr(TABLE.drop(columns=["day", "size"]).assign(x=TABLE.x[1:]), write)(file, index=False)
    file.seek(0)
    return read(file, **options)


@pytest.mark.parametrize(
    ("write", "read", "options"),
    [
        (write, read, options)
        for write, read in (
            ("to_csv", pd.read_csv),
            ("to_parquet", pd.read_parquet),
            ("to_excel", pd.read_excel),
        )
        for options in ({}, {"dtype_backend": "pyarrow"}, {"dtype_backend": "numpy_nullable"})
    ]
    + [("to_csv", pl.read_csv, {}), ("to_parquet", pl.read_parquet, {})],
)
def test_tables_as_people_load_them(write, read, options):
    with pytest.warns(UserWarning, match="Dropped 1 of 400"):
        design = design_of("y ~ x + g + flag + C(k)", written(write, read, **options))
    columns = [TABLE.x, TABLE.g == "b", TABLE.g == "c", TABLE.flag, TABLE.k == 1, TABLE.k == 2]
    np.testing.assert_allclose(design.x, np.column_stack(columns)[1:])


@pytest.mark.parametrize(
    "spelling",
    ["{},5", "{}%", "${},200.00", "1 {}00", "({})", "{} kg", "EUR {}", "\u2212{}", "<{}", "{}k"]
    + ["2020-01-0{}", "0{}/03/2021", "Jan {}, 2020", "{} March 2020", "1{}:30", "2020Q{}"],
)
def test_text_that_is_numbers_or_dates_is_named(spelling):
    data = DATA.assign(x=[spelling.format(k + 1) for k in DATA.k])
    with pytest.warns(UserWarning, match="`x` holds text that looks like"):
        design_of("y ~ x", data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels",
    [["site1", "site2", "site3"], ["18-24", "25-39", "40-64"], ["1. Low", "2. Mid", "3. High"]],
)
def test_real_categories_are_left_alone(labels):
    assert len(design_of("y ~ x", DATA.assign(x=np.array(labels)[DATA.k])).terms) == 3


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.RecordBatch.from_pandas])
def test_a_call_may_take_a_date(zone, container, tmp_path):
    times = pd.date_range("2021-03-01", periods=400, freq="7h", tz=zone)
    rows = DATA.assign(time=times, y=DATA["y"] + 5 * (times.day_of_week == 6) + times.hour)
    formula = "y ~ C(time.dt.day_of_week) + time.dt.hour"
    pq.fit_regression(formula, container(rows), chains=1, draws=50).save(tmp_path / "fit.nc")
    sunday_noon = pd.Timestamp("2022-07-03 12:00", tz=zone)
    for value in (sunday_noon.tz_convert("UTC") if zone else sunday_noon, "2022-07-03 12:00"):
        median = pq.load(tmp_path / "fit.nc").predict({"time": [value]}, 0.5).iloc[0, 0]
        assert median == pytest.approx(17, abs=1)
    with pytest.raises(ValueError, match="`time` holds dates"):
        design_of("y ~ time", rows)


@pytest.mark.parametrize("terms", ["C(day.dt.month)", "s(day.dt.day_of_year, period=365)"])
def test_the_seasons_come_from_a_date(terms, rng):
    days = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=730)})
    days["y"] = 3 * np.cos(2 * np.pi * days["day"].dt.day_of_year / 365) + rng.normal(size=730)
    fit = pq.fit_regression(f"y ~ {terms}", days, chains=1, draws=200, random_seed=0)
    medians = fit.quantile(0.5, {"day": ["2023-01-15", "2023-07-15"]}).values[0, ..., 0]
    truth = 3 * np.cos(2 * np.pi * np.array([15, 196]) / 365)
    np.testing.assert_array_less(np.abs(medians.mean(axis=0) - truth), 4 * medians.std(axis=0))
    assert typical_values(fit._fit.design)["day"].strftime("%Y-%m") in ("2020-12", "2021-01")
