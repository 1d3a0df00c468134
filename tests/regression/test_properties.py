"""What must hold for any table. They have point masses, sentinels, rare categories and gaps."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_quantile as pq

LEVELS = np.array([0.25, 0.5, 0.75])
FORMULA = "y ~ x + kind"
DRAWS = ("chain", "draw")
QUICK = {"chains": 1, "draws": 200, "cores": 1, "random_seed": 0, "progressbar": False}
RESPONSES = {
    "smooth": lambda y: y,
    "rounded": lambda y: y.round(1),
    "count": lambda y: np.floor(np.exp(y / 2)),
    "zeros": lambda y: np.maximum(y, 0),
    "top code": lambda y: np.minimum(y, 2),
    "timeouts": lambda y: np.where(np.arange(len(y)) % 25 == 0, 30_000, y),
}
INDEXES = [
    pd.RangeIndex,
    lambda n: pd.date_range("2020", periods=n, tz="Europe/Oslo", name="day"),
    lambda n: pd.period_range("2020", periods=n, freq="M"),
    lambda n: pd.Index(["b", "a", None, "c"] * (n // 4)),
    lambda n: pd.MultiIndex.from_product([range(n // 4), list("wxyz")], names=["firm", "part"]),
]
ZONES = [tz.tzutc(), tz.gettz("Europe/Oslo"), datetime.timezone(datetime.timedelta(hours=1), "CET")]
ZONES += [tz.tzoffset("east", 7200)]
INDEXES += [lambda n, zone=zone: pd.date_range("2020", periods=n, tz=zone) for zone in ZONES]
TERMS = [
    "x + z",
    "flag / x + z",
    "bs(x, df=4) + kind",
    "s(x, by=flag) + z",
    "s(z, increasing=True) + x",
    "te(x, z)",
    "x + shrink(z + kind + flag)",
    "x + (x | g)",
    "x + fe(g:flag)",
]
ALL_LEVELS = [1e-4, 0.01, 0.2, 0.5, 0.93, 0.999]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
twelve_examples = settings(max_examples=12)


@st.composite
def tables(draw, sizes=(200, 1200)):
    """Draw a table with an awkward response, index, category or gap."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    n = draw(st.sampled_from(sizes))
    x = rng.normal(size=n)
    kind = rng.choice(["a", "b"], n).astype(object)
    kind[: draw(st.sampled_from([0, 8]))] = "rare"
    y = RESPONSES[draw(st.sampled_from(list(RESPONSES)))](x / 2 + rng.standard_t(4, n) + 0.5)
    x[rng.random(n) < draw(st.sampled_from([0, 0.1]))] = np.nan
    data = pd.DataFrame({"y": y, "x": x, "kind": kind, "count": rng.integers(0, 3, n)})
    data = data.assign(z=rng.lognormal(size=n), flag=rng.random(n) < 0.5, g=np.arange(n) % 20)
    return data.set_axis(draw(st.sampled_from(INDEXES))(n))


def coefficients(data, **options):
    """Return the draws of the coefficients of `FORMULA`."""
    return pq.fit_regression(FORMULA, data, **QUICK | options).coefficients(LEVELS)


def assert_alike(first, second, sds=0.5):
    """Assert that two sets of draws have nearly the same means.

    Two means of 200 draws differ by 0.1 sd. The rest allows for pooling and smoothing.
    """
    bound = sds * np.maximum(first.std(DRAWS), second.std(DRAWS)) + 1e-3
    np.testing.assert_array_less(np.abs(first.mean(DRAWS) - second.mean(DRAWS)), bound)


@twelve_examples
@given(tables(), st.sampled_from([1e4, 1e15]))
def test_moving_the_largest_values_further_out_changes_no_central_quantile(data, far):
    is_top = (data["y"].rank(method="first") > 0.99 * len(data)) & (data["kind"] != "rare")
    near, moved = (
        data.assign(y=data["y"] + is_top.to_numpy() * distance) for distance in (100, far)
    )
    assert_alike(coefficients(near), coefficients(moved))
    assert_alike(
        *(
            pq.fit_quantiles(d["y"], sampling_weights=1, **QUICK).quantile(LEVELS)
            for d in (near, moved)
        )
    )


@twelve_examples
@given(tables(), st.sampled_from([1e-6, 7.0]), st.sampled_from([0, -1000]))
def test_units_and_order_change_results_only_as_they_should(data, scale, shift):
    other = coefficients(data.assign(y=(data["y"] + shift) * scale).sample(frac=1, random_state=0))
    assert_alike(coefficients(data), other / scale - shift * (other["term"] == "Intercept"))


@twelve_examples
@given(tables())
def test_counts_are_repeats_and_no_weight_is_no_row(data):
    repeated = data.iloc[np.repeat(np.arange(len(data)), data["count"])]
    spoiled = data.assign(y=np.where(data["count"] > 0, data["y"], -9e9))
    np.testing.assert_allclose(
        coefficients(spoiled, weights="count"), coefficients(repeated), atol=1e-6
    )


@settings(max_examples=4)
@given(tables(sizes=[24_000]))
def test_memory_equals_dask(data):
    data = data[data["kind"] != "rare"].reset_index(drop=True)
    data = data.assign(y=data["y"] + np.random.default_rng(0).normal(0, 0.1, len(data)))
    assert_alike(coefficients(data), coefficients(dd.from_pandas(data, npartitions=3)))


@twelve_examples
@given(tables())
def test_shares_below_are_near_their_levels_under_the_tables_own_labels(data):
    fitted = pq.fit_regression(FORMULA, data, **QUICK).predict(levels=LEVELS)
    rows = data.dropna()
    pd.testing.assert_index_equal(fitted.index, rows.index, exact=False)
    # A mean over draws lies between two point masses where the draws disagree.
    y = rows[["y"]].to_numpy()
    margin = 3 * (0.25 / len(rows)) ** 0.5
    step = 0.5 * np.all(y % 1 == 0) + 0.03
    assert np.all((y < fitted.values - step).mean(axis=0) < LEVELS + margin)
    assert np.all((y <= fitted.values + step).mean(axis=0) > LEVELS - margin)


@twelve_examples
@given(tables())
def test_cdf_and_quantile_invert_each_other_row_by_row(data):
    fit = pq.fit_regression(FORMULA, data, **QUICK | {"draws": 5})
    rows = data.dropna()[:4]
    levels = np.array([0.004, 0.13, 0.5, 0.77, 0.99])
    for position, values in enumerate(fit.quantile(levels, rows).values[0, 0]):
        at, before = (fit.cdf(values + step, rows)[0, 0, position] for step in (1e-9, -1e-7))
        assert np.all(before <= levels + 1e-6) and np.all(at >= levels - 1e-6)


@pytest.mark.parametrize("terms", TERMS)
@settings(max_examples=3)
@given(tables(sizes=[200]), st.sampled_from([1e-9, 1e9, 3e-5]))
def test_units_change_nothing_at_any_level_and_what_is_saved_loads(
    terms, tmp_path_factory, data, unit
):
    other = data.assign(y=data["y"] * unit, x=data["x"] / unit, z=data["z"] * unit)
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    options = QUICK | {"draws": 40}
    draws = pq.fit_regression(f"y ~ {terms}", data, **options).quantile(
        ALL_LEVELS, data.dropna()[:5]
    )
    pq.fit_regression(f"y ~ {terms}", other, **options).save(path)
    in_units = pq.load(path).quantile(ALL_LEVELS, other.dropna()[:5]) / unit
    np.testing.assert_allclose(in_units.median(DRAWS), draws.median(DRAWS), 0.01, 0.01)


@twelve_examples
@given(tables(), st.sampled_from([1e-9, 1e9]), st.sampled_from([None, "g"]))
def test_units_change_nothing_at_any_level_of_one_sample(data, unit, clusters):
    options = QUICK | {"clusters": clusters and data[clusters]}
    plain, other = (
        pq.fit_quantiles(data["y"] * factor, **options).quantile(ALL_LEVELS) / factor
        for factor in (1, unit)
    )
    np.testing.assert_allclose(other.median(DRAWS), plain.median(DRAWS), 0.01, 0.01)


@pytest.mark.parametrize("index", INDEXES)
def test_a_saved_fit_keeps_any_index(index, tmp_path):
    data = pq.datasets.engel()[:200].set_axis(index(200))
    pq.fit_regression("foodexp ~ income", data, **QUICK).save(tmp_path / "fit.nc")
    labels = pq.load(tmp_path / "fit.nc").predict().index
    assert labels.astype(object).equals(data.index.astype(object))
    assert labels.names == data.index.names
