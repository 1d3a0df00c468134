"""The default prior on the shape of `PyramidNormal`, and the traces of earlier releases."""

import json
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_quantile as pq
from pymc_quantile.interop import compat
from pymc_quantile.pyramids.normal_centred import prior, prior_kernels, shape
from tests.pyramids.normal_centred import make_trace
from tests.support import assert_uniform

LAW = stats.multivariate_t(np.zeros(prior.EFFECTS), df=shape.DEGREES_OF_FREEDOM)


def trace_of(draws):
    """Return a one-chain trace of these draws."""
    variables = {name: (("chain", "draw", "effect")[: np.ndim(v)], v) for name, v in draws.items()}
    steps = {"chain": [0], "draw": range(len(draws["a"][0]))}
    return compat.make_idata({"posterior": xr.Dataset(variables, steps)})


@pytest.mark.slow
def test_the_prior_is_a_multivariate_t(rng):
    with pm.Model() as model:
        effects = shape.add_effects("e")
    squares = (pm.draw(effects, 2000, random_seed=0) ** 2).mean(axis=1)
    assert_uniform(stats.f(prior.EFFECTS, LAW.df).cdf(squares))

    name = model.value_vars[0].name
    at = 10 * rng.normal(size=prior.EFFECTS)
    backward = model.compile_fn(model.replace_rvs_by_values([effects])[0], inputs=model.value_vars)
    jacobian = optimize.approx_fprime(at, lambda value: backward({name: value}), 1e-6)
    expected = LAW.logpdf(backward({name: at})) + np.linalg.slogdet(jacobian)[1]
    assert model.compile_logp()({name: at}) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("count", [prior.EFFECTS, prior.EFFECTS + 1])
def test_the_tables_derivatives_match_differences(count, rng):
    at = rng.normal(size=count)
    anchor = np.array([0.4])
    weights = rng.normal(size=(3, 1, 14))
    expected = optimize.approx_fprime(
        at, lambda effects: np.sum(weights * prior_kernels.tables(effects, anchor))
    )
    np.testing.assert_allclose(prior_kernels.pull_back(at, anchor, *weights), expected, atol=1e-5)


def test_a_shape_of_another_length_is_refused():
    with pytest.raises(ValueError, match="twelve"):
        prior_kernels.tables(np.zeros(5), np.zeros(1))


@pytest.mark.usefixtures("interpreted")
def test_a_model_in_single_precision_has_the_same_gradient():
    def gradient():
        model = make_trace.build()
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        return function(np.linspace(-1, 1, 2 + prior.EFFECTS, dtype=pytensor.config.floatX))[1]

    with pytensor.config.change_flags(floatX="float32"):
        single = gradient()
    np.testing.assert_allclose(single, gradient(), rtol=1e-3, atol=1e-4)


@pytest.mark.usefixtures("interpreted")
def test_a_start_written_for_format_2_is_taken():
    model = make_trace.build()
    model.set_initval(model["y_shape"], np.zeros(prior.EFFECTS + 1))
    assert model.point_logps() == make_trace.build().point_logps()


@pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
def test_a_trace_of_format_2_keeps_its_meaning():
    record = json.loads(Path(__file__).with_name("trace-v2.json").read_text())
    idata = trace_of(record["draws"])
    model = make_trace.build()
    for name, values in make_trace.answers(idata, model).items():
        np.testing.assert_allclose(values, record[name], rtol=1e-9)

    first = idata.isel(draw=[0] * 200)
    new = pm.sample_posterior_predictive(first, model, random_seed=0)["posterior_predictive"]["y"]
    for level, quantile in zip(make_trace.LEVELS, record["quantiles"][0]):
        assert stats.binomtest(int((new < quantile).sum()), new.size, level).pvalue > 0.001


@pytest.mark.slow
def test_chains_agree_on_two_modes_and_find_their_shares(rng):
    y = np.where(rng.random(1000) < 0.6, rng.normal(-2, 0.5, 1000), rng.normal(2, 1, 1000))
    with pm.Model():
        pq.PyramidNormal("y", pm.Normal("a", 0, 10), pm.HalfNormal("sigma", 5), observed=y)
        idata = pm.sample(500, tune=500, chains=4, cores=1, random_seed=0, progressbar=False)
        with warnings.catch_warnings(action="ignore", category=pq.ConvergenceWarning):
            below = pq.posterior(idata, "y").cdf(-0.5)
    assert float(az.rhat(idata, var_names=["a"])["a"]) < 1.05
    error = np.sqrt(0.6 * 0.4 / 1000)
    assert float(below.mean()) == pytest.approx(np.mean(y < -0.5), abs=error)
    assert float(below.std()) == pytest.approx(error, rel=0.25)
