"""Each test fails when a library changes something that we have to lean on."""

import inspect
import sys

import numpy as np
import pymc as pm
import pytensor
import pytest
from numba.core.errors import NumbaError
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep, Competence
from scipy import special

import pymc_quantile as pq
from pymc_quantile.interop import internals
from pymc_quantile.numerics import jit
from pymc_quantile.pyramids.maths import standard_laws


@pytest.mark.usefixtures("interpreted")
def test_the_callers_are_recognised():
    seen = []

    def logp(value):
        seen.append((internals.computing_log_likelihood(), internals.inside_mixture()))
        return -(value**2)

    class Spy(BlockedStep):
        @staticmethod
        def competence(var, has_grad):
            seen.append(internals.model_being_assigned())
            return Competence.IDEAL

    with pm.Model() as model:
        pm.Normal("mu")
        pm.CustomDist("y", logp=logp, observed=[0.5])
    assign_step_methods(model, methods=[Spy])
    assert seen[0] == (False, False) and seen[-1] is model
    posterior = pm.sample(2, tune=0, chains=1, model=model, step=pm.Slice(model=model), quiet=True)
    pm.compute_log_likelihood(posterior, model=model, progressbar=False)
    assert seen[-1] == (True, False)
    pm.logp(pm.Mixture.dist([0.5, 0.5], [pm.CustomDist.dist(logp=logp), pm.Normal.dist()]), 0.0)
    assert seen[-1] == (False, True)


def test_a_name_that_a_library_drops_costs_one_feature(monkeypatch):
    monkeypatch.delattr("pymc.distributions.truncated._truncated")
    with pm.Model():
        plain, rounded = (pq.PyramidNormal.dist(resolution=width) for width in (None, 1.0))
    assert pm.logcdf(plain, 0.0).ndim == 0
    with pytest.raises(ImportError, match=r"rounded variable needs.*_truncated"):
        pm.logcdf(rounded, 0.0)


def test_the_kernels_normal_quantile_is_scipys():
    levels = np.r_[0, 10.0 ** -np.arange(1, 300, 7), 0.3, 0.5, 0.77, 1 - 1e-12, 1]
    ours = [standard_laws.ppf(standard_laws.NORMAL, level) for level in levels]
    np.testing.assert_allclose(ours, special.ndtri(levels), rtol=1e-13, atol=1e-15)


def test_only_the_settings_can_keep_pm_sample_from_compiling():
    assert not {"mode", "compile_kwargs"} & set(
        inspect.signature(make_initial_point_fns_per_chain).parameters
    )
    before = pytensor.config.mode
    with internals.interpreted():
        assert pytensor.config.mode == "FAST_COMPILE"
    assert pytensor.config.mode == before


def test_inner_kernels_count_no_references():
    """Numba cannot allocate without its runtime, so this fails only while the option works."""
    with pytest.raises((NumbaError, RuntimeError), match="NRT"):
        jit.inner_kernel(lambda size: np.zeros(size).sum())(3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_pymc_has_every_function_that_we_look_for():
    assert not any(map(internals._caller, internals._HOMES))


def test_a_function_that_has_gone_from_pymc_is_named(monkeypatch):
    for module in [module for name, module in sys.modules.items() if name.startswith("pymc.")]:
        monkeypatch.delitem(vars(module), "compute_log_density", raising=False)
    with pytest.warns(UserWarning, match="has no function `compute_log_density`"):
        internals.computing_log_likelihood()


@pytest.mark.skipif(not hasattr(pm, "FrozenModel"), reason="only PyMC 6 freezes models")
@pytest.mark.usefixtures("interpreted")
def test_a_frozen_model_is_a_model():
    from pymc.model.transform.optimization import freeze_model

    with pm.Model() as model:
        pq.PyramidNormal("y", pm.Normal("mu"), 1.0)
    idata = pm.sample_prior_predictive(5, model=model, random_seed=1)
    medians = pq.posterior(idata, "y", model=freeze_model(model), group="prior").quantile(0.5)
    np.testing.assert_allclose(medians[..., 0], idata["prior"]["mu"], atol=1e-9)
