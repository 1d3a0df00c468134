"""One pass through each dependency. CI also runs it at their lowest versions."""

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pq
from tests.support import SHORT

pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
ENGEL = pq.datasets.engel()


@pytest.mark.parametrize("method", ["robust", "joint"])
def test_a_regression_is_fitted_saved_and_plotted(method, tmp_path):
    data = ENGEL.assign(half=np.where(ENGEL.index % 2, "odd", "even"))
    pq.fit_regression("foodexp ~ income + half", data, method=method, **SHORT).save(tmp_path / "a")
    fit = pq.load(tmp_path / "a")
    below = data["foodexp"].to_numpy()[:, None] < fit.predict(data, [0.25, 0.75]).to_numpy()
    np.testing.assert_allclose(below.mean(axis=0), [0.25, 0.75], atol=0.06)
    assert len(fit.plot_coefficients(least_squares=True)) == 3 and "elpd_loo" in str(fit.loo())


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(235) // 2}], ids=["plain", "pairs"])
def test_one_sample(options):
    median = pq.fit_quantiles(ENGEL["income"], **SHORT, **options).summary([0.5]).iloc[0]
    assert median["lower"] < ENGEL["income"].median() < median["upper"] < 1.2 * median["lower"]


@pytest.mark.usefixtures("interpreted")
def test_a_model_of_ones_own():
    with pm.Model():
        pq.PyramidNormal("y", 3.0, 2.0, level=0.8)
        fit = pq.posterior(pm.sample_prior_predictive(20, random_seed=0), "y", group="prior")
    np.testing.assert_allclose(fit.cdf(3.0), 0.8)
