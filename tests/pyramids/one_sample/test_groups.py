import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pq

QUICK = {"chains": 1, "draws": 1000, "random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("strata", [None, np.arange(8000) % 4])
def test_what_clusters_share_cancels_in_a_difference(strata, rng, tmp_path):
    unit = np.arange(8000) % 80
    group = np.where(np.arange(8000) < 4000, "a", "b")
    y = rng.normal(size=80)[unit] + rng.normal(size=8000) + (group == "b") / 10
    fit = pq.fit_quantiles(y, by=group, clusters=unit, strata=strata, **QUICK)
    table = fit.summary([0.5], differences=True).droplevel("level")
    assert table["sd"]["a"] == pytest.approx(80**-0.5, rel=0.3)
    # Within a cluster, an indicator's variance is 1/6. The density is 0.28.
    assert table["sd"]["b - a"] == pytest.approx((2 / 6 / 4000) ** 0.5 / 0.28, rel=0.45)
    assert abs(table["mean"]["b - a"] - 0.1) < 4 * table["sd"]["b - a"]
    fit.save(tmp_path / "fit.nc")
    for again in (pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
        assert pq.shift_function(again["a"], again["b"], 0).std() < table["sd"]["a"] / 2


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
    found = pq.fit_quantiles(y + 5 * group, by=group, sampling_weights=1, **QUICK).difference(0.5)
    assert list(found["contrast"]) == ["True - False"] and abs(found.mean() - 5) < 4 * found.std()
