"""`PyramidRegression` against its definition."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, optimize, special

import pymc_quantile as pq
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.regression.joint import curves
from tests.support import assert_uniform, value

LEVELS = np.array([0.05, 0.3, 0.5, 0.8, 0.9])
KNOTS = special.logit(LEVELS)
Y = np.array([-30.0, -2.0, -0.3, 0.4, 1.5, 25.0])


@pytest.fixture
def curve(rng):
    """Return random parameters of the distribution for six rows."""
    return {
        "median": rng.normal(0, 0.2, 6),
        "x": rng.normal(size=(6, 2)),
        "spacing": rng.lognormal(0, 0.4, 5),
        "variation": rng.normal(0, 0.6, (5, 2)),
        "tails": np.array([0.1, 0.4]),
    }


def plain_law(curve, row, y):
    """Return the CDF and density from the definition, by quadrature and root finding."""
    v = 1 + curve["variation"] @ curve["x"][row]
    at_knots = curve["spacing"] * np.where(v >= 0.4, v, 0.2 + 0.04 / np.maximum(0.6 - v, 0.2))

    def slope(z):
        beyond = curve["tails"] @ np.maximum([KNOTS[0] - z, z - KNOTS[-1]], 0)
        return np.interp(z, KNOTS, at_knots) * np.exp(beyond)

    def excess(z):
        return curve["median"][row] + integrate.quad(slope, 0, z, points=KNOTS)[0] - y

    z = optimize.brentq(excess, -60, 60)
    return special.expit(z), special.expit(z) * special.expit(-z) / slope(z)


def test_op_matches_the_plain_definition(curve):
    dist = pq.PyramidRegression.dist(**curve, levels=LEVELS)
    cdf, density = np.transpose([plain_law(curve, row, y) for row, y in enumerate(Y)])
    actual = np.exp(value(pm.logp(dist, Y), pm.logcdf(dist, Y), pm.logccdf(dist, Y)))
    np.testing.assert_allclose(actual, [density, cdf, 1 - cdf], rtol=1e-6)
    np.testing.assert_allclose(value(pm.icdf(dist, cdf)), Y, rtol=1e-6)
    slopes = curves.slopes(np, curve["x"], curve["spacing"], curve["variation"], 0.2)
    np.testing.assert_allclose(
        special.expit(curves.invert(KNOTS, slopes, curve["tails"], Y - curve["median"])[0]),
        cdf,
        rtol=1e-6,
    )
    rounded = pq.PyramidRegression.dist(**curve, levels=LEVELS, resolution=0.8, weights=2)
    mass = [
        plain_law(curve, row, y + 0.4)[0] - plain_law(curve, row, y - 0.4)[0]
        for row, y in enumerate(Y)
    ]
    np.testing.assert_allclose(value(pm.logp(rounded, Y)), 2 * np.log(mass), rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "resolution", "mode"),
    [
        pytest.param(pm.logp, None, "NUMBA", marks=pytest.mark.slow),
        (pm.logp, 0.8, INTERPRETED),
        (pm.logcdf, None, INTERPRETED),
        (pm.logccdf, None, INTERPRETED),
    ],
)
def test_gradient_matches_finite_differences(function, resolution, mode, curve, rng):
    inputs = {name: pt.tensor(name, shape=array.shape) for name, array in curve.items()}
    y = pt.vector("y", shape=(6,))
    total = function(
        pq.PyramidRegression.dist(**inputs, levels=LEVELS, resolution=resolution), y
    ) @ rng.normal(size=6)
    inputs = [*inputs.values(), y]
    curve = [*curve.values(), Y]
    compiled = pytensor.function(inputs, [total, *pytensor.grad(total, inputs)], mode=mode)
    for i, gradient in enumerate(compiled(*curve)[1:]):
        step = 1e-6 * rng.normal(size=gradient.shape)
        ahead, behind = (
            compiled(*curve[:i], curve[i] + s, *curve[i + 1 :])[0] for s in (step, -step)
        )
        assert np.sum(gradient * step) == pytest.approx((ahead - behind) / 2, rel=1e-5)


def test_draws_follow_the_cdf(curve):
    draws = pm.draw(
        pq.PyramidRegression.dist(**curve, levels=LEVELS, shape=(1000, 6)),
        random_seed=0,
        mode=INTERPRETED,
    )
    assert_uniform(
        np.exp(value(pm.logcdf(pq.PyramidRegression.dist(**curve, levels=LEVELS), draws)))
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": [0.1, 0.2, 0.3, 0.4, 0.6]}, "include 0.5"),
        ({"tails": [0.1]}, "`tails`"),
        ({"x": np.ones(6)}, "`x`"),
        ({"floor": 0}, "`floor`"),
    ],
)
def test_bad_arguments(change, message, curve):
    with pytest.raises(ValueError, match=message):
        pq.PyramidRegression.dist(**(curve | {"levels": LEVELS} | change))
