"""The kernels' density is the model's own, so no term is dropped or counted twice."""

import ctypes

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_quantile as pq
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.pyramids.step import interweaving, rounds
from pymc_quantile.pyramids.step.callback import Callbacks
from pymc_quantile.pyramids.step.method import MOVES
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL
from pymc_quantile.pyramids.step.sampler import Sampler
from pymc_quantile.pyramids.step.target import KNOT
from tests.support import slow_after, value

pytestmark = pytest.mark.usefixtures("interpreted")
Y = np.random.default_rng(0).beta(2, 4, 12)
GROUP = np.arange(12) % 3
BASES = {
    "Normal": lambda m, s: pm.Normal.dist(m, s),
    "Logistic": lambda m, s: pm.Logistic.dist(m, s),
    "Gumbel": lambda m, s: pm.Gumbel.dist(m, s),
    "LogNormal": lambda m, s: pm.LogNormal.dist(m, 2 * s),
    "Weibull": lambda m, s: pm.Weibull.dist(4 * s, pt.exp(m)),
    "Exponential": lambda m, s: pm.Exponential.dist(scale=s * pt.exp(m)),
    "StudentT": lambda m, s: pm.StudentT.dist(4, mu=m, sigma=s),
    "Gamma": lambda m, s: pm.Gamma.dist(4 * s, pt.exp(-m)),
}
COMPILED = [
    *("plain", "substitute", "zeros", "censored", "truncated", "truncated below", "missing"),
    *("weighted", "knots in a prior", "rounded substitute"),
    *("rounded and censored", "rounded and truncated", "two kinds", "change point", "far out"),
]
NOT_COMPILED = ["two substitutes", "potential", "knots in the base"]


def terms(kind, q, base):
    """Add a likelihood round a random base, or another way for the knots to enter a model."""
    resolution = 0.1 if kind.startswith("rounded and") else None
    dist = pq.PyramidLikelihood.dist(q[GROUP], base=base, resolution=resolution)
    kind = kind.removeprefix("rounded and ")
    shared = {"base": base, "observed": Y}
    if kind == "censored":
        pm.Censored("y", dist, 0.2, 0.5, observed=Y.clip(0.2, 0.5))
    elif kind.startswith("truncated"):
        pm.Truncated("y", dist, 0.0, None if kind.endswith("below") else 1.0, observed=Y)
    elif kind == "missing":
        pq.PyramidLikelihood("y", q[GROUP], base=base, observed=np.where(Y[0] < Y, np.nan, Y))
    elif kind == "weighted":
        pq.PyramidLikelihood(
            "y", q[GROUP], resolution=0.1 * (GROUP > 0), weights=GROUP[::-1], **shared
        )
    elif kind == "change point":
        pq.PyramidLikelihood("y", q[1 * (pm.Normal("t", 6, 3) * 2 < np.arange(6, 18))], **shared)
    elif kind == "far out":
        pq.PyramidLikelihood("y", q[0], base=base, resolution=0.1, observed=[-40, 0.3, 50])
    elif kind == "zeros":
        pq.SubstituteLikelihood("y", q[0], base=base, observed=pm.Data("data", Y * (GROUP == 0)))
    elif kind == "rounded substitute":
        pq.SubstituteLikelihood("y", q[GROUP], resolution=Y, weights=GROUP + 1, **shared)
    elif kind == "plain":
        pq.PyramidLikelihood("y", q[GROUP], **shared)
    else:
        pq.SubstituteLikelihood("y", q[GROUP], **shared)
    if kind == "two kinds":
        pq.PyramidLikelihood("also", q[0], observed=Y[:4])
    elif kind == "two substitutes":
        pq.SubstituteLikelihood("also", q[0], observed=Y[:4])
    elif kind == "potential":
        pm.Potential("also", -50 * q[1, 1])
    elif kind == "knots in the base":
        pq.PyramidLikelihood("also", q[0], base=pm.Normal.dist(q[1, 0], 1), observed=Y)
    elif kind == "knots in a prior":
        second = pq.QuantilePyramid("r", 2, concentration=10 * q[0, 0])
        pq.PyramidLikelihood("also", second, observed=Y)


@pytest.mark.filterwarnings("ignore:.*imputed", "ignore:.*tied")
@pytest.mark.parametrize(
    "kind, base",
    slow_after(
        4,
        [(kind, "Normal") for kind in COMPILED + NOT_COMPILED]
        + [("censored", base) for base in list(BASES)[1:]]
        + [("rounded substitute", base) for base in ("LogNormal", "Weibull", "Gamma")]
        + [("rounded and truncated", base) for base in ("Gumbel", "Weibull")],
    ),
)
def test_the_sampler_scores_exactly_the_models_density(kind, base, rng):
    with pm.Model() as model:
        q = pq.QuantilePyramid("q", 2, concentration=pm.Gamma("a", 8, 1), shape=(3, 3))
        terms(kind, q, BASES[base](pm.Normal("mu", 0.3, 0.2), pm.HalfNormal("sigma", 0.4)))
    assert_scores_the_density(model, kind in COMPILED, rng)


@pytest.mark.parametrize("concentration", ["robust", 8])
@pytest.mark.parametrize("kind", ["rounded substitute", "weighted"])
def test_so_it_does_with_centres_and_a_base_for_each_group(kind, concentration, rng):
    with pm.Model() as model:
        common = pq.QuantilePyramid("common", 2, concentration=pm.Gamma("a", 8, 1), shape=(2, 3))
        q = pq.QuantilePyramid("q", 2, center=common[[1, 0, 1]], concentration=concentration)
        mu = pm.Normal("mu", pm.Normal("m"), shape=3)
        terms(kind, q, pm.Normal.dist(mu[GROUP], pt.exp(pm.Normal("z", shape=3)[GROUP])))
    assert_scores_the_density(model, True, rng)


def assert_scores_the_density(model, is_compiled, rng):
    """Assert that the kernels give the model's density, as one of the knots themselves."""
    start = model.initial_point(0)
    sampler = Sampler(
        model, model.value_vars, start, ("subtree", "group"), True, {"mode": INTERPRETED}
    )
    assert sampler.is_compiled == is_compiled
    names = [batch.name for batch in sampler.batches]
    pyramids = [rv for rv in model.free_RVs if model.rvs_to_values[rv].name in names]
    jacobian = model.logp(pyramids) - model.logp(pyramids, jacobian=False)
    logp = model.compile_fn(model.logp() - jacobian, mode=INTERPRETED)
    for _ in range(4):
        point = {name: np.asarray(x + rng.normal(0, 0.2, x.shape)) for name, x in start.items()}
        with np.errstate(all="ignore"), Callbacks() as callbacks:
            state = sampler.begin(point, callbacks)
            scored = rounds.log_density(state.batches, state.position, CURRENT)
            assert np.isfinite(scored) and scored == pytest.approx(logp(point), abs=1e-6)


def carried(model, new, carry):
    """Return the knots before and after a move to `new`, and check the move's Jacobian."""
    old = model.initial_point(0)
    sampler = Sampler(model, model.value_vars, old, MOVES, True, {})
    callbacks = Callbacks()
    state = sampler.begin(old, callbacks)
    (batch,) = state.batches
    state.position.vectors[TRIAL] = new
    ctypes.CFUNCTYPE(ctypes.c_double)(state.position.evaluate)()
    knots = batch.states[CURRENT, 0, KNOT, 1:-1]
    moved = batch.states[TRIAL, 0, KNOT, 1:-1]
    start = [0.2, 0.55, 0.7]

    def at(values):
        knots[:] = values
        jacobians = np.zeros(1)
        carry(batch, jacobians)
        return jacobians[0], moved.copy()

    columns = [(at(start + h)[1] - at(start - h)[1]) / 2e-4 for h in 1e-4 * np.eye(3)]
    jacobian, result = at(start)
    assert jacobian == pytest.approx(np.linalg.slogdet(columns)[1], abs=1e-4)
    return np.array(start), result


@pytest.mark.parametrize("base", BASES.values(), ids=BASES)
def test_interweaving_holds_the_quantiles_of_each_base(base):
    with pm.Model() as model:
        dist = base(pm.Normal("m"), pt.exp(pm.Normal("s")))
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), base=dist, observed=Y)
    old, new = carried(model, [-0.3, 0.2], interweaving.hold_data_scale)
    before, after = value(pm.icdf(base(0.0, 1.0), old), pm.icdf(base(-0.3, np.exp(0.2)), new))
    np.testing.assert_allclose(after, before, atol=1e-5)


def test_interweaving_holds_the_splits_in_prior_standard_deviations():
    with pm.Model() as model:
        q = pq.QuantilePyramid("q", 2, concentration=pt.exp(pm.Normal("a")))
        pq.PyramidLikelihood("y", q, observed=Y)
    old, new = carried(model, [np.log(4)], interweaving.hold_standardised)
    logits = [np.log([a / (b - a), b / (1 - b), (c - b) / (1 - c)]) for a, b, c in (old, new)]
    np.testing.assert_allclose(logits[1], logits[0] / 2)
