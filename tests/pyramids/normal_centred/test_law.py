"""The law of `PyramidNormal`, and its kernels against the plain graph."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_quantile as pq
from pymc_quantile.interop import compat
from pymc_quantile.pyramids.maths import scores
from pymc_quantile.pyramids.maths.draws import FamilyBase
from pymc_quantile.pyramids.maths.score_draws import ScoreDraws
from pymc_quantile.pyramids.normal_centred import ops, prior, prior_kernels
from pymc_quantile.pyramids.results import drift
from pymc_quantile.pyramids.results.gaps import check_gap
from tests.support import assert_uniform, value

LEVELS = np.array([0.05, 0.3, 0.5, 0.8, 0.97])
KNOTS = np.array([0.2, 0.3, 0.36, 0.8, 0.999])
pytestmark = pytest.mark.usefixtures("interpreted")


def law(knots=KNOTS, **options):
    """Return a `PyramidNormal` with fixed knots."""
    return pq.PyramidNormal.dist(1.0, 2.0, knots=knots, levels=LEVELS, **options)


def test_knots_at_their_levels_give_the_normal():
    y = np.array([-40, -3, 0.5, 1, 9.0])
    dist = law(LEVELS)
    normal = stats.norm(1, 2)
    ours = value(pm.logp(dist, y), pm.logcdf(dist, y), pm.logccdf(dist, y))
    np.testing.assert_allclose(ours, [normal.logpdf(y), normal.logcdf(y), normal.logsf(y)], 1e-7)


@pytest.mark.parametrize("level", [0.01, 0.5, 0.62, 0.9])
@pytest.mark.parametrize("has_knots", [True, False], ids=["own knots", "default"])
def test_mu_is_the_quantile_and_sigma_the_decile_spread(level, has_knots, rng):
    with pm.Model() as model:
        dist = law(level=level) if has_knots else pq.PyramidNormal.dist(1.0, 2.0, level=level)
    grid = 1 + 2 * np.sinh(np.linspace(-7, 7, 40_001))
    outputs = [
        pm.logp(dist, grid, warn_rvs=False),
        pm.icdf(dist, [0.1, level, 0.9], warn_rvs=False),
    ]
    effects = [2 * rng.normal(size=prior.EFFECTS) for _ in model.free_RVs]
    logp, quantiles = pytensor.function(model.free_RVs, outputs)(*effects)
    cdf = integrate.cumulative_trapezoid(np.exp(logp), grid, initial=0)
    np.testing.assert_allclose(
        np.interp([*quantiles, np.inf], grid, cdf), [0.1, level, 0.9, 1], 1e-4
    )
    assert quantiles[1] == pytest.approx(1)
    assert quantiles[2] - quantiles[0] == pytest.approx(np.ptp(stats.norm(0, 2).interval(0.8)))


def test_draws_follow_the_cdf():
    assert_uniform(np.exp(value(pm.logcdf(law(), pm.draw(law(), 2000, random_seed=0)))))


@pytest.mark.slow
@pytest.mark.parametrize("op", [ops.ScoreLogp(), ops.NormalScore()], ids=str)
def test_the_kernels_match_the_plain_graph_and_its_derivatives(op, rng):
    knots, at = rng.uniform(0.5, 1, (2, 2, 6)).cumsum(axis=-1) - 2.5
    arrays = [2 * rng.normal(size=300), knots, scores.knot_slopes(np, knots, at), at]
    inputs = [pt.tensor(shape=a.shape) for a in arrays]
    rows = pt.constant(rng.integers(2, size=300))
    weights = rng.random(300)
    results = []
    for function in (op, lambda *inputs: op.plain(*inputs)[0]):
        logp = function(inputs[0], rows, *inputs[1:])
        first = pytensor.grad(logp @ weights, inputs)
        outputs = [logp, *first, pytensor.grad(first[0].sum(), inputs[0])]
        results.append(pytensor.function(inputs, outputs)(*arrays))
    for fused, plain in zip(*results):
        np.testing.assert_allclose(fused, plain, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "count"), [(0.021, 12), (0.5, 12), (0.9, 13), (0.95, 12)])
def test_the_default_pyramids_kernels_match_the_plain_graph(level, count, rng):
    effects = pt.dvector()
    anchor = pt.constant(special.ndtri([level]))
    at = 4 * rng.normal(size=count)
    weights = rng.normal(size=(3, 1, 14))
    results = []
    for function in (ops.DefaultTables(), prior.plain_tables):
        tables = function(effects, anchor)
        first = pytensor.grad(sum((t * w).sum() for t, w in zip(tables, weights)), effects)
        results.append(pytensor.function([effects], [*tables, first])(at))
    for fused, plain in zip(*results):
        np.testing.assert_allclose(fused, plain, rtol=1e-7, atol=1e-12)


def test_no_effects_give_the_normal():
    knots, slopes, at = prior_kernels.tables(np.zeros(prior.EFFECTS), np.zeros(1))
    np.testing.assert_allclose(at[0, [0, 1, -2, -1]], special.ndtri([0.02, 0.1, 0.9, 0.98]))
    np.testing.assert_allclose([knots, slopes], [at, np.ones_like(at)], atol=1e-12)


@pytest.mark.parametrize("family", [pm.Normal, pm.Logistic, pm.Gumbel, pm.Laplace])
def test_other_bases_can_be_anchored(family):
    base = family.dist(1.0, 2.0)
    dist = pq.PyramidLikelihood.dist(
        KNOTS, levels=LEVELS, base=base, anchor=0.7, interpolation="smooth"
    )
    ours, theirs = value(pm.icdf(dist, [0.1, 0.7, 0.9]), pm.icdf(base, [0.1, 0.9]))
    np.testing.assert_allclose([ours[1], ours[2] - ours[0]], [1, np.ptp(theirs)], rtol=1e-6)


def test_bad_arguments():
    with pytest.raises(ValueError, match="`anchor` needs"):
        pq.PyramidLikelihood.dist(KNOTS, levels=LEVELS, base=pm.Gamma.dist(2, 1), anchor=0.5)
    with pytest.raises(ValueError, match="pass `knots`"):
        pq.PyramidNormal.dist(0, 1)
    with pytest.raises(ValueError, match="percentages"):
        law(level=90)


@pytest.mark.skipif(not compat.PYMC_6, reason="JAX is installed beside PyMC 6 only")
def test_jax_gives_the_same_density_and_gradient(rng):
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    with pm.Model() as model:
        pq.PyramidNormal("y", pm.Normal("a"), pm.HalfNormal("s"), observed=2 * rng.normal(size=30))
    point = {k: v + rng.normal(size=v.shape) for k, v in model.initial_point().items()}
    logp, gradient = jax.value_and_grad(get_jaxified_logp(model))(list(point.values()))
    assert logp == pytest.approx(model.compile_logp()(point))
    np.testing.assert_allclose(np.hstack(gradient), model.compile_dlogp()(point), rtol=1e-7)


@pytest.mark.parametrize(
    ("apart", "rows", "warns"),
    [(0, 200, False), (4, 200, True), (6, 2000, False), (14, 2000, True)],
)
def test_modes_warn_if_far_apart_or_in_few_rows(apart, rows, warns, recwarn):
    scores = prior.NORMAL_KNOTS
    x = np.linspace(-12, 12, 2001)
    knots = np.interp(special.ndtr(scores), special.ndtr([x - apart / 2, x + apart / 2]).mean(0), x)
    base = FamilyBase("normal", [np.zeros((1, 1, 1)), np.ones((1, 1, 1))])
    points = np.stack([knots, scores])[None, None]
    draws = ScoreDraws.of(special.ndtr(scores), points, np.zeros(1, int), base)
    finding = check_gap("y", draws, rows)
    assert bool(finding) == any("separate modes" in str(w.message) for w in recwarn) == warns


def test_the_fit_check_never_blames_a_parameter_that_moves_all_rows_alike(rng):
    x = rng.normal(size=(2, 60))
    for _ in range(30):
        draws = {name: rng.lognormal(0, 0.7, (100, 1)) for name in ("a", "b", "c", "sigma")}
        mu = draws["a"] + draws["b"] * draws["c"] * x[0] + draws["b"] ** 2 * x[1]
        name = drift._name(
            rng.normal(size=2) @ x, (mu, np.log(draws["sigma"]) + 0 * mu), draws, "skew"
        )
        assert name.endswith(("`b`", "`c`"))
