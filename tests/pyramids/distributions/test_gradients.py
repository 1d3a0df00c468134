"""Quantiles and copulas as parts of a model: their values, and their gradients."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from tests.support import assert_moments, sample, slow_after, value

LEVELS = [0.25, 0.5, 0.75]
KNOTS = np.array([0.2, 0.55, 0.7])


def assert_right_gradient(function, at):
    """Assert that a graph's gradient is that of finite differences, and is nowhere zero."""
    x = pt.tensor(shape=at.shape, dtype="float64")
    output = function(x).sum()
    evaluate = pytensor.function([x], [output, pt.grad(output, x)], mode=INTERPRETED)
    steps = 1e-5 * np.eye(len(at))
    differences = [(evaluate(at + h)[0] - evaluate(at - h)[0]) / 2e-5 for h in steps]
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(evaluate(at)[1], differences, rtol=1e-4)


def round_base(base, **options):
    """Return a function of (location or rate, shape, shift of the knots) that gives a law."""
    return lambda x: pq.PyramidLikelihood.dist(
        KNOTS + x[2] / 10, levels=LEVELS, base=base(x[0], x[1]), resolution=0.5, **options
    )


LAWS = {
    "normal": round_base(pm.Normal.dist, interpolation="smooth"),
    "normal-centred": lambda x: pq.PyramidNormal.dist(
        x[0], x[1], knots=KNOTS + x[2] / 10, levels=LEVELS, resolution=0.5
    ),
    "Student's t": round_base(lambda mu, nu: pm.StudentT.dist(nu, mu=mu)),
    "gamma": round_base(lambda rate, shape: pm.Gamma.dist(shape, rate)),
    "by bisection": round_base(lambda mu, nu: pm.ExGaussian.dist(mu, 1, nu=nu)),
}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("law", slow_after(2, list(LAWS)))
def test_a_quantile_has_a_gradient_also_under_rounding(law):
    at = np.array([0.7, 2.5, 0.3])
    assert_right_gradient(lambda x: pm.icdf(LAWS[law](x), [0.4, 0.9]), at)


def test_the_substitute_likelihoods_quantiles_are_its_knots_and_other_levels_warn():
    dist = pq.SubstituteLikelihood.dist(KNOTS, levels=LEVELS, base=pm.Normal.dist(1, 2))
    np.testing.assert_allclose(value(pm.icdf(dist, LEVELS)), stats.norm(1, 2).ppf(KNOTS))
    with pytest.warns(UserWarning, match="learns only its knots"):
        pm.icdf(dist, 0.9)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("bounds", [(0, None), (None, 2), (0, 2)])
def test_truncated_draws_are_still_rounded(bounds):
    dist = pm.Truncated.dist(LAWS["normal"]([0.7, 2.5, 0.3]), *bounds, shape=50)
    np.testing.assert_array_equal(pm.draw(dist, random_seed=1) % 0.5, 0)


@pytest.mark.slow
def test_a_statement_on_a_quantile_gives_the_posterior_of_quadrature(rng):
    y = rng.normal(size=15)
    with pm.Model():
        q = pq.QuantilePyramid("q", 1, concentration=2)
        dist = pq.SubstituteLikelihood("y", q, base=pm.Normal.dist(), observed=y)
        pm.Normal("expert", pm.Deterministic("median", pm.icdf(dist, 0.5)), 0.3, observed=1.0)
        medians = sample()["posterior"]["median"]
    grid = np.linspace(-4, 4, 20001)
    weights = stats.binom.pmf((grid[:, None] > y).sum(axis=1), 15, 0.5) * stats.norm.pdf(grid)
    weights *= stats.norm.pdf(1.0, grid, 0.3)
    mean = np.average(grid, weights=weights)
    assert_moments(medians, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.usefixtures("interpreted")
def test_a_copula_has_gradients_in_its_normals_and_its_concentration():
    def knots(x):
        return pq.copula_pyramid(x[:3], levels=LEVELS, concentration=x[3]) * [1, 2, 3]

    assert_right_gradient(knots, np.array([-0.8, 0.3, 1.5, 4.0]))


def test_nuts_takes_a_smooth_copula(rng):
    with pm.Model() as model:
        q = pq.copula_pyramid(pm.Normal("z", shape=(2, 3)), concentration=pm.Gamma("a", 4, 1))
        pq.PyramidLikelihood("y", q[[0, 0, 1]], interpolation="smooth", observed=rng.random(3))
    assert set(assign_step_methods(model)[1]) == {pm.NUTS}
