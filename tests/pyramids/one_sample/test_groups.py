"""`fit_quantiles` with `by`."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import pymc_quantile as pq
from tests.support import assert_right_sd

QUICK = {"chains": 1, "draws": 1000, "random_seed": 0, "progressbar": False}


def fit_two_groups_in_shared_clusters(strata, rng):
    """Return the fit of two groups that differ by 0.1, each with rows in all 80 clusters."""
    unit = np.arange(8000) % 80
    group = np.where(np.arange(8000) < 4000, "a", "b")
    y = rng.normal(size=80)[unit] + rng.normal(size=8000) + (group == "b") / 10
    return pq.fit_quantiles(y, by=group, clusters=unit, strata=strata, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("strata", [None, np.arange(8000) % 4])
def test_what_clusters_share_cancels_in_a_difference(strata, rng):
    fits = [fit_two_groups_in_shared_clusters(strata, rng) for _ in range(16)]
    tables = [fit.summary([0.5], differences=True).droplevel("level") for fit in fits]
    # An indicator's variance is 1/12 between clusters and 1/6 within. The density is 0.282.
    variances = [(1 / 12 + 1 / 6 / 50) / 80, 2 / 6 / 4000]
    assert_right_sd([table["sd"][["a", "b - a"]] for table in tables], np.sqrt(variances) / 0.282)
    differences = [table["mean"]["b - a"] for table in tables]
    assert abs(np.mean(differences) - 0.1) < 4 * stats.sem(differences)


def test_saved_groups_keep_their_draws_paired(rng, tmp_path):
    fit = fit_two_groups_in_shared_clusters(None, rng)
    fit.save(tmp_path / "fit.nc")
    for again in (pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
        assert pq.shift_function(again["a"], again["b"], 0).std() < fit["a"].quantile(0.5).std() / 2


def test_independent_groups_and_one_that_is_too_small(rng):
    y = rng.normal(size=1201)
    group = np.append(np.arange(1200) % 2, 7)
    with pytest.warns(UserWarning, match="group 7: it is left out"):
        fit = pq.fit_quantiles(y, by=group, tune=100, **QUICK)
    sds = fit.quantile(0.5).std(("chain", "draw"))[:, 0].values
    assert list(fit) == [0, 1]
    assert float(fit.difference(0.5, reference=1).std()) == pytest.approx(np.hypot(*sds), rel=0.15)


def test_true_and_false_are_labels(rng):
    y = rng.normal(size=400)
    group = np.arange(400) < 200
    gap = pq.fit_quantiles(y + 5 * group, by=group, sampling_weights=1, **QUICK).difference(0.5)
    assert list(gap["contrast"]) == ["True - False"] and abs(gap.mean() - 5) < 4 * gap.std()


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_groups_keep_the_order_of_their_categories(library, rng):
    order = ["low", "middle", "high"]
    by = pl.Series(order * 40, dtype=pl.Enum(order))
    by = by if library == "polars" else pa.array(pd.Categorical(order * 40, order, ordered=True))
    assert list(pq.fit_quantiles(rng.normal(size=120), by=by, draws=10)) == order


def test_a_summary_keeps_next_to_no_memory(rng):
    fit = pq.fit_quantiles(rng.lognormal(size=300), by=np.arange(300) % 3, random_seed=0)
    fit[0].summary(0.5)  # What pandas and xarray load on first use is not the summary's.
    tracemalloc.start()
    fit.summary(0.5)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < fit[0].draws.knots.nbytes / 2
