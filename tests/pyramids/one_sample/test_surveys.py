"""`fit_quantiles` under survey designs, against the textbook variances."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pq
from tests.support import SHORT

LEVELS = np.array([0.1, 0.43, 0.5, 0.9])
QUICK = {"random_seed": 0, "draws": 500}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")


def test_sampling_weights_give_horvitz_and_thompsons_answer(rng):
    y = rng.lognormal(0, 0.6, 20_000)
    chance = np.where(y > 1, 0.5, 0.1)
    is_sampled = rng.random(20_000) < chance
    y = y[is_sampled]
    w = 1 / chance[is_sampled]
    fit = pq.fit_quantiles(y, sampling_weights=w, **QUICK)
    x = np.array([0.6, 1.0, 2.0])
    below = y[:, None] <= x
    share = w @ below / w.sum()
    sd = np.sqrt(w**2 @ (below - share) ** 2) / w.sum()
    np.testing.assert_array_less(np.abs(fit.cdf(x).mean(("chain", "draw")) - share), 0.6 * sd)
    np.testing.assert_allclose(fit.cdf(x).std(("chain", "draw")), sd, rtol=0.2)
    gini = fit.gini()
    assert abs(gini.mean() - (2 * stats.norm.cdf(0.6 / 2**0.5) - 1)) < 4 * gini.std() < 0.03
    scaled = pq.fit_quantiles(y, sampling_weights=777.7 * w, **QUICK)
    np.testing.assert_allclose(scaled.quantile(), fit.quantile())


def test_clusters_give_the_cluster_variance(rng):
    unit = np.repeat(np.arange(100), 30)
    y = rng.normal(size=100)[unit] + rng.normal(size=3000)
    fit = pq.fit_quantiles(y, clusters=unit, **QUICK)
    x = np.array([-1.0, 0.0, 1.5])
    sd = stats.sem((y[:, None] <= x).reshape(100, 30, 3).mean(axis=1))
    np.testing.assert_allclose(fit.cdf(x).std(("chain", "draw")), sd, rtol=0.2)
    with pytest.warns(UserWarning, match="only 5 `clusters`"):
        pq.fit_quantiles(y, clusters=unit % 5, **QUICK)


def test_levels_without_a_knot_keep_their_whole_variance():
    # Evenly spread values have ranks that are a smooth function of x, with no noise of their own.
    y = stats.lognorm.ppf((np.arange(2000) + 0.5) / 2000, 0.5)
    fit = pq.fit_quantiles(y, **QUICK)
    middles = (fit.levels[1:] + fit.levels[:-1])[4:-4] / 2
    ranks = 2000 * stats.lognorm.cdf(fit.quantile(middles).values, 0.5)
    ratios = ranks.var(axis=(0, 1)) / stats.binom.var(2000, middles)
    assert ratios.mean() == pytest.approx(1, abs=0.06)  # Interpolation alone gives about 0.9.


@pytest.mark.parametrize("option", [None, "weights", "sampling_weights", "clusters"])
def test_a_dask_series_equals_the_values_in_memory(option, rng):
    data = pd.DataFrame(
        {"y": rng.gamma(2, 9, 30_000).round(1), "extra": rng.integers(1, 300, 30_000)}
    )
    here, there = (
        pq.fit_quantiles(
            t["y"], **({option: t["extra"]} if option else {}), **SHORT | {"draws": 1000}
        )
        for t in (data, dd.from_pandas(data.sort_values("y", ignore_index=True), npartitions=4))
    )
    assert there.description["ties"] == here.description["ties"]
    here = here.summary(LEVELS)
    there = there.summary(LEVELS)
    np.testing.assert_array_less(np.abs(here["mean"] - there["mean"]), 0.5 * here["sd"])
    np.testing.assert_allclose(there["sd"], here["sd"], rtol=0.25)


def test_refusals_and_warnings(rng):
    y = rng.normal(size=120)
    with pytest.raises(ValueError, match=r"`censored` .* combined with `sampling_weights`"):
        pq.fit_quantiles(y, sampling_weights=np.ones(120), censored=y > 1)
    with pytest.raises(ValueError, match="`clusters` has missing"):
        pq.fit_quantiles(y, clusters=[None] + [1] * 119)
    with pytest.warns(UserWarning, match="pass `sampling_weights`"):
        pq.fit_quantiles(y, weights=rng.uniform(500, 3000, 120), **SHORT)
