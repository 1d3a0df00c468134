"""What a PyMC user does with a fitted model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.interop import compat
from tests.support import assert_mean, assert_uniform, sample

N = 40
RNG = np.random.default_rng(3)
X = RNG.normal(size=N)
GROUP = np.arange(N) % 2
Y = 1 + 2 * X + RNG.gamma(3, size=N)

pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")


def regression(interpolation="linear"):
    """Return a regression whose errors follow one pyramid in each of two groups."""
    with pm.Model() as model:
        x = pm.Data("x", X)
        group = pm.Data("group", GROUP)
        base = pm.Normal.dist(
            pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x, pm.HalfNormal("sigma", 3)
        )
        pq.PyramidLikelihood(
            "y",
            pq.QuantilePyramid("q", 2, shape=(2, 3))[group],
            base=base,
            interpolation=interpolation,
            observed=Y,
        )
    return model


@pytest.fixture(scope="module")
def fitted():
    """Return the `regression` and its trace."""
    model = regression()
    return model, sample(model, draws=200, tune=100, step=pq.PyramidStep(model=model, rounds=4))


def by_hand(idata, x, group):
    """Return the knots in the data's scale, shape (chain, draw, row, knot)."""
    a, b, sigma = (idata["posterior"][name].values[..., None, None] for name in ("a", "b", "sigma"))
    return a + b * x[:, None] + sigma * stats.norm.ppf(idata["posterior"]["q"].values[:, :, group])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 20, N])
def test_predictions_after_set_data_have_the_right_values(fitted, rows):
    model, idata = fitted
    x = np.linspace(5, 9, rows)
    group = (np.arange(rows) + 1) % 2
    pm.set_data({"x": x, "group": group}, model=model)
    try:
        fit = pq.posterior(idata, "y", model=model)
        draws = pm.sample_posterior_predictive(
            idata, model=model, predictions=True, random_seed=rows, progressbar=False
        )
    finally:
        pm.set_data({"x": X, "group": GROUP}, model=model)
    knots = by_hand(idata, x, group)
    assert fit.quantile(0.5).dims == ("chain", "draw", "obs", "level")
    np.testing.assert_allclose(fit.quantile([0.25, 0.5, 0.75]), knots)
    np.testing.assert_allclose(fit.observation(-1).quantile(0.5), knots[:, :, -1, 1:2])
    below = draws["predictions"]["y"].values[..., None] < knots
    assert_mean(below.mean(axis=2), [0.25, 0.5, 0.75])


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_log_likelihood_loo_compare_and_graph(fitted):
    model, idata = fitted
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    density = pq.posterior(idata, "y", model=model).pdf(Y).values
    np.testing.assert_allclose(
        idata["log_likelihood"]["y"], np.log(np.diagonal(density, axis1=2, axis2=3))
    )
    worse = compat.groups_of(idata)
    worse["log_likelihood"] = worse["log_likelihood"] - 1
    assert list(az.compare({"worse": compat.make_idata(worse), "ours": idata}).index) == [
        "ours",
        "worse",
    ]
    assert {"q -> y", "b -> y", "x -> y"} <= {
        line.strip() for line in pm.model_to_graphviz(model).body
    }


@pytest.mark.slow
def test_prior_predictive_follows_the_prior_draws():
    with pm.Model(coords={"person": list("abc")}):
        base = pm.Gamma.dist(3.0, pm.LogNormal("rate", dims="person"))
        pq.PyramidLikelihood(
            "y", pq.QuantilePyramid("q", 2), base=base, observed=[1, 2, 3], dims="person"
        )
        idata = pm.sample_prior_predictive(1000, random_seed=0)
        fit = pq.posterior(idata, "y", group="prior")
    assert list(fit.quantile(0.5)["person"]) == ["a", "b", "c"]
    assert_uniform(fit.draws.cdf(idata["prior_predictive"]["y"].values[0, :, :, None]))


@pytest.mark.usefixtures("interpreted")
@pytest.mark.slow
def test_a_base_with_no_scipy_twin():
    with pm.Model():
        base = pm.ExGaussian.dist(pm.Normal("mu") + np.array([0.0, 5.0]), 1.0, nu=2.0)
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 1), base=base)
        idata = pm.sample_prior_predictive(20, var_names=["mu", "q"], random_seed=0)
        fit = pq.posterior(idata, "y", group="prior")
    mu = idata["prior"]["mu"].values[..., None]
    q = idata["prior"]["q"].values
    np.testing.assert_allclose(
        fit.quantile(0.5)[..., 0], stats.exponnorm.ppf(q, 2, mu + np.array([0, 5])), rtol=1e-6
    )
    with pytest.raises(ValueError, match="`base`"):
        fit.save("unused.nc")


@pytest.mark.filterwarnings("ignore:.*imputed")
@pytest.mark.slow
def test_missing_responses_are_imputed():
    with pm.Model():
        base = pm.Normal.dist(pm.Normal("a", 0, 5) + 2 * X, 2.0)
        pq.PyramidLikelihood(
            "y", pq.QuantilePyramid("q", 2), base=base, observed=np.append([np.nan] * 2, Y[2:])
        )
        idata = sample(draws=600)
        median = pq.posterior(idata, "y").quantile(0.5).values[:, :, :2, 0]
    assert_mean(1.0 * (idata["posterior"]["y_unobserved"].values < median), 0.5)


def test_truncated_draws_follow_the_truncated_cdf():
    dist = pq.PyramidLikelihood.dist([0.2], levels=[0.5], base=pm.Normal.dist())
    draws = pm.draw(pm.Truncated.dist(dist, -1, 1, shape=2000), random_seed=0)
    low, high, *cdf = np.interp(stats.norm.cdf([-1, 1, *draws]), [0, 0.2, 1], [0, 0.5, 1])
    assert_uniform((np.array(cdf) - low) / (high - low))


def test_loo_on_the_substitute_likelihood_is_refused():
    with pm.Model():
        pq.SubstituteLikelihood("y", pq.QuantilePyramid("q", 1), observed=[0.1, 0.5, 0.7])
        idata = sample(draws=10, tune=0)
        with pytest.raises(ValueError, match="no pointwise terms"):
            pm.compute_log_likelihood(idata)
        with pytest.warns(pq.ConvergenceWarning):
            pq.posterior(idata, "y")
        with pytest.raises(ValueError, match=r"Choose from \['y'\]"):
            pq.posterior(idata, "q")


@pytest.mark.skipif(not compat.PYMC_6, reason="JAX is installed beside PyMC 6 only")
def test_jax_gives_the_same_smooth_density_and_gradient():
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    model = regression("smooth")
    point = model.initial_point()
    logp, gradient = jax.value_and_grad(get_jaxified_logp(model))(
        [point[v.name] for v in model.value_vars]
    )
    assert logp == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point))
    np.testing.assert_allclose(
        np.hstack([g.ravel() for g in gradient]),
        model.compile_dlogp(mode="FAST_COMPILE")(point),
        atol=1e-8,
    )


@pytest.mark.slow
def test_regression_block_with_own_median_and_censoring():
    with pm.Model() as model:
        x = pm.Data("x", X[:, None])
        median = pm.Normal("a", 0, 5) + pm.LogNormal("b") * x[:, 0]
        dist = pq.PyramidRegression.dist(median, x, **pq.curve_priors("y", 1, scale=2))
        pm.Censored("y", dist, None, 6.0, observed=np.minimum(Y, 6), shape=x.shape[0])
        idata = sample(chains=1, draws=300, tune=200)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.set_data({"x": [[-3.0]]})
        draws = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)[
            "posterior_predictive"
        ]["y"]
    slope = idata["posterior"]["b"].values
    assert (
        abs(slope.mean() - 2) < 4 * slope.std() < 2 and model["y"].name in idata["log_likelihood"]
    )
    assert_mean(1.0 * (draws.values[..., 0] < idata["posterior"]["a"].values - 3 * slope), 0.5)
