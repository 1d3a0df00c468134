"""The count likelihoods against SciPy, quadrature and each other."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from scipy import integrate, stats

import pymc_quantile as pq
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.pyramids.distributions.knots import locate, source_of
from tests.support import assert_uniform, slow_after, value

LEVELS = np.array([0.1, 0.4, 0.5, 0.8])
KNOTS = np.array([0.2, 0.3, 0.6, 0.7])
BASES = {
    "Normal": (lambda: pm.Normal.dist(1.0, 2.0), stats.norm(1, 2)),
    "StudentT": (lambda: pm.StudentT.dist(4.0, mu=1.0, sigma=2.0), stats.t(4, 1, 2)),
    "Logistic": (lambda: pm.Logistic.dist(1.0, 2.0), stats.logistic(1, 2)),
    "LogNormal": (lambda: pm.LogNormal.dist(1.0, 0.5), stats.lognorm(0.5, 0, np.e)),
    "Gamma": (lambda: pm.Gamma.dist(3.0, 2.0), stats.gamma(3, 0, 0.5)),
    "Weibull": (lambda: pm.Weibull.dist(2.0, 3.0), stats.weibull_min(2, 0, 3)),
    "ExGaussian, which has no icdf": (
        lambda: pm.ExGaussian.dist(0.0, 1.0, nu=2.0),
        stats.exponnorm(2),
    ),
}
both = pytest.mark.parametrize("interpolation", ["linear", "smooth"])


def law(knots=KNOTS, **options):
    """Return the exact likelihood with fixed knots."""
    return pq.PyramidLikelihood.dist(knots, levels=LEVELS, **options)


@both
@pytest.mark.parametrize("name", slow_after(2, BASES))
@pytest.mark.usefixtures("interpreted")
def test_knots_at_their_levels_give_the_base(name, interpolation):
    make, twin = BASES[name]
    dist = law(LEVELS, base=make(), interpolation=interpolation)
    p = np.array([0.01, 0.3, 0.77, 0.999])
    y = twin.ppf(p)
    actual = value(pm.logp(dist, y), pm.logcdf(dist, y), pm.logccdf(dist, y), pm.icdf(dist, p))
    np.testing.assert_allclose(actual, [twin.logpdf(y), np.log(p), np.log1p(-p), y], rtol=1e-6)


@pytest.mark.slow
@both
def test_density_cdf_quantiles_and_draws_agree(interpolation):
    dist = law(base=pm.Normal.dist(1.0, 2.0), interpolation=interpolation)
    y = np.linspace(-14, 16, 6001)
    density, cdf = np.exp(value(pm.logp(dist, y), pm.logcdf(dist, y)))
    np.testing.assert_allclose(integrate.cumulative_trapezoid(density, y), cdf[1:], atol=2e-3)
    assert cdf[-1] == pytest.approx(1)
    np.testing.assert_allclose(value(pm.icdf(dist, cdf[2000:4000:50])), y[2000:4000:50], atol=1e-8)
    np.testing.assert_allclose(value(pm.icdf(dist, LEVELS)), stats.norm(1, 2).ppf(KNOTS))
    assert (np.abs(np.diff(density)).max() < 0.03) == (interpolation == "smooth")
    draws = pm.draw(
        law(base=pm.Normal.dist(1.0, 2.0), interpolation=interpolation, shape=3000), random_seed=0
    )
    assert_uniform(np.interp(draws, y, cdf))


@both
def test_forty_standard_deviations_out(interpolation):
    dist = law(base=pm.Normal.dist(), interpolation=interpolation)
    y = np.array([-40.0, 40.0])
    ends = np.log([0.1 / 0.2, 0.2 / 0.3])
    np.testing.assert_allclose(value(pm.logp(dist, y)), stats.norm.logpdf(y) + ends)
    np.testing.assert_allclose(
        value(pm.logcdf(dist, y[0]), pm.logccdf(dist, y[1])), stats.norm.logcdf(-40) + ends
    )
    rounded = law(base=pm.Normal.dist(), interpolation=interpolation, resolution=1)
    np.testing.assert_allclose(value(pm.logp(rounded, y)), stats.norm.logcdf(-39.5) + ends)


@both
def test_resolution_and_weights(interpolation):
    options = {"base": pm.Normal.dist(), "interpolation": interpolation}
    y = np.arange(-8.0, 8.5, 0.5)
    mass = np.diff(np.exp(value(pm.logcdf(law(**options), np.append(y - 0.25, 8.25)))))
    np.testing.assert_allclose(
        np.exp(value(pm.logp(law(**options, resolution=0.5), y))), mass, atol=1e-12
    )
    weighted = value(pm.logp(law(**options, weights=[0, 2, 3]), y[15:18]))
    np.testing.assert_allclose(weighted, [0, 2, 3] * value(pm.logp(law(**options), y[15:18])))


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_mixture_base():
    base = pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(-2.0, 1.0), pm.Normal.dist(2.0, 1.0)])
    quantiles = value(pm.icdf(law(base=base), LEVELS))
    np.testing.assert_allclose(
        0.3 * stats.norm.cdf(quantiles, -2) + 0.7 * stats.norm.cdf(quantiles, 2), KNOTS
    )


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [pq.PyramidLikelihood, pq.SubstituteLikelihood])
def test_count_ops_have_no_gradient_and_run_in_numba(likelihood, rng):
    q = pt.vector("q", shape=(4,))
    y = rng.random(50)
    logp = pm.logp(likelihood.dist(q, levels=LEVELS), y).sum()
    with pytest.raises(NullTypeGradError):
        pytensor.grad(logp, q)
    counts = np.histogram(y, [0, *KNOTS, 1])[0]
    masses = np.diff([0, *LEVELS, 1])
    exact = counts @ np.log(masses / np.diff([0, *KNOTS, 1]))
    expected = (
        exact
        if likelihood is pq.PyramidLikelihood
        else stats.multinomial.logpmf(counts, 50, masses)
    )
    with np.testing.suppress_warnings() as recorder:
        fell_back = recorder.record(UserWarning, ".*object mode")
        assert pytensor.function([q], logp, mode="NUMBA")(KNOTS) == pytest.approx(expected)
    assert not fell_back


def test_smooth_gradient_is_the_true_one(rng):
    point = pt.vector("point", shape=(5,))
    y = rng.normal(size=30)
    logp = pm.logp(
        law(point[:4], base=pm.Normal.dist(point[4], 1.0), interpolation="smooth"), y
    ).sum()
    function = pytensor.function([point], [logp, pytensor.grad(logp, point)], mode=INTERPRETED)
    at = np.append(KNOTS, 0.3)
    numerical = [(function(at + h)[0] - function(at - h)[0]) / 2e-7 for h in 1e-7 * np.eye(5)]
    np.testing.assert_allclose(function(at)[1], numerical, rtol=1e-5)


def test_levels_are_found_through_batch_indexing_only():
    with pm.Model():
        q = pq.QuantilePyramid("q", levels=LEVELS, shape=(4, 4))
        group = np.array([2, 0, 2])
        for indexed, rows in [
            (q[group], group),
            (q[1], 1),
            (q[group, :], group),
            (q[1:][::2], [1, 3]),
            (pm.Deterministic("d", q)[group], group),
        ]:
            *located, levels = locate(indexed, None)
            knots, source_rows = source_of(*located)
            assert (
                knots is q
                and np.array_equal(value(source_rows), rows)
                and np.array_equal(levels, LEVELS)
            )
        assert np.array_equal(locate(pt.stack([q[0], q[1]])[group // 2], None)[2], LEVELS)
        for scrambled in (
            q.T,
            q[:, 0],
            q[0, ::-1],
            q[..., :2],
            q**2,
            q[np.arange(4), np.arange(4)],
        ):
            with pytest.raises(ValueError, match="Pass `levels=`"):
                pq.PyramidLikelihood.dist(scrambled)
        with pytest.raises(ValueError, match="differ"):
            pq.PyramidLikelihood.dist(q, levels=KNOTS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"observed": [0.1, np.inf]}, "infinite"),
        (lambda: {"observed": []}, "empty"),
        (lambda: {"observed": [0.3, 0.3]}, "constant"),
        (lambda: {"observed": [0.3, 1.2]}, "outside the support of `base`"),
        (
            lambda: {"observed": [-1, 2], "base": pm.LogNormal.dist(pm.Normal("mu"))},
            "outside the support",
        ),
        (lambda: {"base": pm.Poisson.dist(3)}, "discrete"),
        (lambda: {"base": pm.VonMises.dist(0, 1)}, "no CDF"),
        (lambda: {"base": pm.Normal("named")}, "unnamed"),
        (lambda: {"weights": [-1, 1]}, "`weights`"),
        (lambda: {"observed": [0.1, 0.2], "weights": [1, 1, 1]}, "`weights`"),
        (lambda: {"interpolation": "cubic"}, "`interpolation`"),
    ],
)
def test_bad_arguments(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), **arguments())


def test_ties_warn():
    with pm.Model(), pytest.warns(UserWarning, match="resolution"):
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), observed=[0.1, 0.1, 0.4])


def test_substitute_refuses_covariates_and_nan():
    with pm.Model():
        q = pq.QuantilePyramid("q", 2)
        with pytest.raises(ValueError, match="cannot identify a slope"):
            pq.SubstituteLikelihood(
                "y", q, base=pm.Normal.dist(pm.Normal("b") * np.arange(3), 1), observed=[0, 1, 2]
            )
        with pytest.raises(ValueError, match="NaN"):
            pq.SubstituteLikelihood("y", q, observed=[0.1, np.nan, 0.3])


def test_weights_are_never_left_off_a_censored_row():
    with pytest.raises(ValueError, match="`weights`"):
        pm.logp(pm.Censored.dist(law(weights=2.0), lower=None, upper=0.5), 0.5)
