"""Regressions on Dask frames, against the same fits in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pq

QUICK = {"random_seed": 0, "progressbar": False, "draws": 500}
LEVELS = [0.1, 0.5, 0.9]
FORMULA = "np.exp(y / 9) ~ x + kind + C(code)"


@pytest.fixture(scope="module")
def data():
    """Return 40,000 rows with categories, clusters and weights."""
    rng = np.random.default_rng(3)
    n = 40_000
    # The rows are sorted, so no partition has every category.
    frame = pd.DataFrame({"x": rng.normal(size=n), "kind": np.sort(rng.choice(list("abc"), n))})
    frame = frame.assign(code=rng.integers(2, size=n), unit=rng.integers(500, size=n))
    y = (
        frame["x"]
        + (frame["kind"] == "b")
        + rng.normal(size=500)[frame["unit"]]
        + rng.normal(size=n)
    )
    return frame.assign(y=y, w=rng.integers(1, 5, n))


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"clusters": "unit", "sampling_weights": "w"}], ids=str
)
def test_a_dask_fit_equals_the_fit_in_memory(options, data):
    here, there = (
        pq.fit_regression(FORMULA, source, **options, **QUICK).summary(LEVELS)
        for source in (data, dd.from_pandas(data, npartitions=5))
    )
    assert list(here.index) == list(there.index)
    # Each has 2,000 draws, and 1,024 groups of scores.
    np.testing.assert_array_less(np.abs(here["mean"] - there["mean"]) / here["sd"], 4.5 / 1000**0.5)
    np.testing.assert_allclose(there["sd"], here["sd"], rtol=4.5 * (1 / 2000 + 1 / 1024) ** 0.5)


def test_a_dask_fit_is_saved_and_says_what_it_lacks(data, tmp_path):
    gappy = dd.from_pandas(data.assign(x=data["x"][7:]), npartitions=5)
    with pytest.warns(UserWarning, match=r"Dropped 7 of 40000 rows.*'x'"):
        fit = pq.fit_regression("y ~ x + kind", gappy[gappy["unit"] >= 0], **QUICK)
    assert len(fit.training.design.frame) < 10_000 and fit.training.size.rows == 39_993
    fit.save(tmp_path / "fit.nc")
    for again in (pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.predict(data[:3]), fit.predict(data[:3]))
        for call in (again.loo, again.predict, again.plot_calibration):
            with pytest.raises(ValueError, match="stayed on Dask's workers"):
                call()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ bs(x, df=4)", {}, r"`bs\(x, df=4\)` learns"),
        ("y ~ I(x - np.mean(x))", {}, "np.mean.*partition by partition"),
        ("y ~ np.cumsum(x)", {}, "np.cumsum.*partition by partition"),
        ("y ~ x", {"censored": "code"}, "Dask cannot be combined with `censored`"),
        ("y ~ x", {"weights": np.ones(40_000)}, "`weights` must name"),
    ],
)
def test_refusals(formula, options, message, data):
    with pytest.raises(ValueError, match=message):
        pq.fit_regression(formula, dd.from_pandas(data, npartitions=3), **options)
