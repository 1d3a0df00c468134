"""The estimator under scikit-learn's checks and beside its `QuantileRegressor`."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_quantile as pq
from pymc_quantile.sklearn import PyramidRegressor

ENGEL = pq.datasets.engel()


def test_estimator_in_a_pipeline_and_cross_validation():
    x = ENGEL[["income"]]
    y = ENGEL["foodexp"]
    pipeline = make_pipeline(
        StandardScaler(), PyramidRegressor(0.9, draws=100, tune=100, chains=1, random_state=0)
    )
    assert np.mean(y < pipeline.fit(x, y).predict(x)) == pytest.approx(0.9, abs=0.04)
    no_covariate = np.mean(np.maximum(0.9 * (y - y.quantile(0.9)), -0.1 * (y - y.quantile(0.9))))
    assert 0 < -cross_val_score(pipeline, x, y, cv=3).mean() < no_covariate / 2


@parametrize_with_checks([PyramidRegressor(draws=20, chains=1)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_constant_and_repeated_columns_get_no_coefficient():
    x = np.column_stack([np.ones(235), ENGEL["income"], 2 * ENGEL["income"]])
    with pytest.warns(UserWarning, match="x0.*x2"):
        model = PyramidRegressor(draws=200, random_state=0).fit(x, ENGEL["foodexp"])
    # quantreg's 90% interval for the median's slope
    assert model.coef_[0] == model.coef_[2] == 0 and 0.487 < model.coef_[1] < 0.602


def test_sparse_columns_and_weights_that_add_up_to_one(rng):
    x = rng.integers(2, size=(600, 2)) * 1.0
    weights = rng.uniform(1, 3, 600)
    y = x @ [1, -2] + rng.normal(size=600)
    ours = PyramidRegressor(0.75, draws=100, random_state=0)
    ours.fit(sparse.csr_array(x), y, sample_weight=weights / weights.sum())
    theirs = QuantileRegressor(quantile=0.75, alpha=0).fit(x, y, sample_weight=weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=0.11)  # one standard error
