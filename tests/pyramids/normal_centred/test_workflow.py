"""A regression with `PyramidNormal`, from sampling to prediction and saving."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pq
from tests.support import assert_mean, sample

pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
RNG = np.random.default_rng(5)
X = RNG.normal(size=235)
Y = 1 + 2 * X + RNG.gamma(3, size=235)


@pytest.fixture(scope="module")
def model():
    """Return a model of the 0.9 quantile under skewed errors."""
    with pm.Model(coords={"row": np.arange(235)}) as model:
        mu = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", X, dims="row")
        observed = pm.Data("data", Y, dims="row")
        pq.PyramidNormal(
            "y", mu, pm.HalfNormal("sigma", 5), level=0.9, observed=observed, dims="row"
        )
    return model


@pytest.fixture(scope="module")
def idata(model):
    """Return the trace of `model`."""
    return sample(model, draws=400)


@pytest.fixture
def restored(model):
    """Put the model's data back after a test."""
    yield
    del model.observed_RVs[1:]  # PyMC 5's posterior predictive sampling lists them again.
    pm.set_data({"x": X, "data": Y}, model=model, coords={"row": np.arange(235)})


@pytest.mark.slow
def test_the_parameters_are_the_true_quantiles(idata):
    errors = stats.gamma(3)
    truths = {"a": 1 + errors.ppf(0.9), "b": 2, "sigma": np.ptp(errors.interval(0.8)) / 2.563}
    for name, truth in truths.items():
        draws = idata["posterior"][name].values
        assert abs(draws.mean() - truth) < 4 * draws.std()
    # Least squares has this standard error, and skewed errors let a likelihood beat it.
    assert idata["posterior"]["b"].std() < errors.std() / 235**0.5
    assert not idata["sample_stats"]["diverging"].any()


@pytest.mark.slow
def test_posterior_loo_and_saving(model, idata, tmp_path):
    fit = pq.posterior(idata, "y", model=model)
    draws = idata["posterior"]
    assert fit.quantile(0.9).dims == ("chain", "draw", "row", "level")
    np.testing.assert_allclose(fit.quantile(0.9)[:, :, 3, 0], draws["a"] + draws["b"] * X[3])
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    density = fit.observation(3).pdf(Y[3])[..., 0]
    np.testing.assert_allclose(idata["log_likelihood"]["y"][..., 3], np.log(density))
    assert "elpd_loo" in str(az.loo(idata)) and fit.description["fit check"].startswith("passed")
    mean = fit.observation(3).mean()
    assert abs(mean.mean() - (4 + 2 * X[3])) < 4 * mean.std()
    fit.save(tmp_path / "fit.nc")
    again = pq.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.cdf(4.0), fit.cdf(4.0))
    assert len(again.plot_fit_check().lines) == 5


@pytest.mark.slow
@pytest.mark.usefixtures("restored")
def test_predictions_at_new_rows(model, idata):
    x = np.linspace(5, 9, 20)
    pm.set_data({"x": x, "data": 0 * x}, model=model, coords={"row": np.arange(20)})
    new = pm.sample_posterior_predictive(idata, model=model, random_seed=0, progressbar=False)
    mu = idata["posterior"]["a"].values[..., None] + idata["posterior"]["b"].values[..., None] * x
    assert_mean((new["posterior_predictive"]["y"].values < mu).mean(axis=2), 0.9)
    assert "fit check" not in pq.posterior(idata, "y", model=model).description


@pytest.mark.slow
@pytest.mark.usefixtures("restored")
def test_the_fit_check_fires_on_engels_data_with_one_sigma(model):
    x, y = pq.datasets.engel().to_numpy().T / 100
    pm.set_data({"x": x - x.mean(), "data": y}, model=model)
    with pytest.warns(UserWarning, match="One error law.*covariate of `b`.*pq.calibrate"):
        fit = pq.posterior(sample(model, draws=150, tune=200), "y", model=model)
    top = fit.plot_fit_check().lines[0].get_ydata()
    assert top[0] > 0.95 and top[-1] < 0.8


@pytest.mark.usefixtures("interpreted")
def test_two_in_one_model_with_prior_draws():
    with pm.Model() as model:
        pq.PyramidNormal("first", 0, 1, level=0.2, shape=50)
        pm.Censored("second", pq.PyramidNormal.dist(3, 1, resolution=0.5), None, 3.0, shape=50)
        knots = pq.QuantilePyramid("q", 2, shape=(2, 3))
        pq.PyramidNormal("third", 0, 1, knots=knots[np.arange(50) % 2], level=0.7)
        draws = pm.sample_prior_predictive(300, random_seed=0)["prior"]
    assert {"first_shape", "errors_shape"} < set(model.named_vars)
    assert_mean((draws["first"].values < 0).mean(axis=2), 0.2)
    assert_mean((draws["third"].values < 0).mean(axis=2), 0.7)
    assert draws["second"].max() == 3 and np.all(draws["second"] % 0.5 == 0)


def test_many_knots_round_a_regression_warn():
    with pm.Model(), pytest.warns(UserWarning, match="31 linear knots.*PyramidNormal"):
        base = pm.Normal.dist(pm.Normal("b") * X, 1)
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q"), base=base, observed=Y)
