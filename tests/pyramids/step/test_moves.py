"""Each move of the step, against quadrature and importance sampling."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.maths.tree import Tree, dyadic_levels
from pymc_quantile.pyramids.step.sweeps import KNOT_MOVES
from pymc_quantile.pyramids.step.tables import sort_again
from tests.pyramids.step.grid_posterior import knot_moments
from tests.support import assert_mean, assert_moments, run_steps, sample, slow_after, value

REFERENCE = json.loads(Path(__file__).with_name("reference_posteriors.json").read_text())
LIKELIHOODS = {"exact": pq.PyramidLikelihood, "substitute": pq.SubstituteLikelihood}
QUADRATURES = {}
FIVE_POINTS = np.array([0.09, 0.26, 0.3, 0.6, 0.81])


def chain(model, step, tree, draws, rng):
    """Return one chain of knots from a step, shape (1, draw, knot)."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        start = model.initial_point()
    return tree.knots(
        np.array([[p["q_stickbreaking__"] for p in run_steps([step], start, 100, draws, rng)]])
    )


@pytest.mark.parametrize(
    "case", slow_after(2, REFERENCE), ids=lambda case: f"{case['name']}-{case['likelihood']}"
)
def test_plain_sample_reproduces_the_reference_posterior(case):
    with pm.Model():
        q = pq.QuantilePyramid("q", len(case["concentration"]), concentration=case["concentration"])
        LIKELIHOODS[case["likelihood"]]("y", q, observed=case["x"])
        knots = sample(chains=4)["posterior"]["q"].values
    np.testing.assert_array_less(
        np.abs(knots.mean(axis=(0, 1)) - case["mean"]), 0.1 * np.array(case["sd"])
    )
    np.testing.assert_allclose(knots.std(axis=(0, 1)), case["sd"], rtol=0.1)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("move", KNOT_MOVES)
def test_each_move_alone_matches_quadrature(move, likelihood, rng):
    with pm.Model() as model:
        LIKELIHOODS[likelihood](
            "y", pq.QuantilePyramid("q", 3, concentration=[4, 4, 4]), observed=FIVE_POINTS
        )
        step = pq.PyramidStep(moves=[move], rounds=8)
    draws = chain(model, step, Tree(dyadic_levels(3)), 4000, rng)
    assert_moments(draws, *knot_moments(FIVE_POINTS, [4, 4, 4], likelihood, cells=600))


@pytest.mark.parametrize("move", KNOT_MOVES)
@pytest.mark.parametrize(
    "prior",
    [
        {"levels": [0.1, 0.4, 0.7], "center": [0.2, 0.3, 0.8]},
        {"levels": [0.1, 0.4, 0.7], "family": "median_dirichlet"},
        {"levels": dyadic_levels(2), "adaptive": True},
        {"levels": dyadic_levels(2), "adaptive": True, "family": "median_dirichlet"},
    ],
    ids=["centred", "tilted MD", "adaptive Beta", "adaptive MD"],
)
@pytest.mark.usefixtures("interpreted")
@pytest.mark.slow
def test_each_move_with_other_priors_rounding_and_weights(move, prior, rng):
    data = {"resolution": [0.1, 0.0, 0.3, 0.1, 0.2], "weights": [2, 1, 3, 0.5, 1]}
    with pm.Model() as model:
        q = pq.QuantilePyramid("q", concentration=8, **prior)
        pq.PyramidLikelihood("y", q, observed=FIVE_POINTS, **data)
        step = pq.PyramidStep(moves=[move], rounds=8)
    tree = Tree(prior["levels"])
    assert_moments(chain(model, step, tree, 2500, rng), *by_quadrature(tree, prior, data))


def by_quadrature(tree, prior, data):
    """Return the knots' moments on a quasi-random grid, by the distributions' logp."""
    if str(prior) not in QUADRATURES:
        knots = np.sort(stats.qmc.Sobol(3, rng=0).random(2**13))
        likelihood = pq.PyramidLikelihood.dist(knots[:, None], levels=tree.levels, **data)
        logp = pm.logp(pq.QuantilePyramid.dist(concentration=8, **prior), knots) + pm.logp(
            likelihood, FIVE_POINTS
        ).sum(axis=1)
        weights = np.exp(value(logp))
        mean = np.average(knots, axis=0, weights=weights)
        QUADRATURES[str(prior)] = (
            mean,
            np.average((knots - mean) ** 2, axis=0, weights=weights) ** 0.5,
        )
    return QUADRATURES[str(prior)]


def test_substitute_covariance_reaches_the_brownian_bridge(rng):
    n = 10**5
    tree = Tree(dyadic_levels(2))
    with pm.Model() as model:
        pq.SubstituteLikelihood(
            "y", pq.QuantilePyramid("q", 2), observed=np.sqrt((np.arange(n) + 0.5) / n)
        )
        step = pq.PyramidStep()
    # The density 2x is 2 sqrt(level) at the knots. Even spacing leaves only Monte Carlo error.
    p = tree.levels
    scaled = (chain(model, step, tree, 4000, rng) - np.sqrt(p)) * 2 * np.sqrt(n * p)
    assert_mean(scaled[..., None] * scaled[..., None, :], np.minimum.outer(p, p) - np.outer(p, p))


@pytest.mark.parametrize("noise", [0.01, 100], ids=["nearly sorted", "shuffled"])
def test_rows_are_sorted_again(noise, rng):
    values = np.linspace(0, 1, 1000) + rng.normal(0, noise, 1000)
    order = np.arange(1000)
    sort_again(order, values, np.empty(1000))
    np.testing.assert_array_equal(order, np.argsort(values))


@pytest.mark.slow
def test_a_censored_weibull_matches_importance_sampling(rng):
    limit = 0.8
    size = 400_000
    y = np.minimum(stats.weibull_min.ppf((np.arange(40) + 0.5) / 40, 1.5).round(1), limit)
    with pm.Model() as model:
        base = pm.Weibull.dist(pm.LogNormal("shape", 0.4, 0.3), pm.LogNormal("scale", 0, 0.4))
        q = pq.QuantilePyramid("q", 2, concentration=40)
        uncensored = pq.PyramidLikelihood.dist(q, base=base, resolution=0.1)
        pm.Censored("y", uncensored, None, limit, observed=y)
        step = pq.PyramidStep()
    points = list(run_steps([step], model.initial_point(), 500, 4000, rng))
    knots = Tree(dyadic_levels(2)).knots(np.array([p["q_stickbreaking__"] for p in points]))
    draws = np.column_stack([[(p["shape_log__"], p["scale_log__"]) for p in points], knots])

    logs = rng.normal([0.4, 0], [0.3, 0.4], (size, 2))
    a, b, c = rng.beta(20, 20, (3, size))
    edges = np.column_stack([np.zeros(size), a * b, b, b + (1 - b) * c, np.ones(size)])

    def cdf(x):
        u = stats.weibull_min.cdf(x, np.exp(logs[:, :1]), scale=np.exp(logs[:, 1:]))
        return ((u - edges[:, :-1]) / np.diff(edges)).clip(0, 1).mean(axis=1)

    weights = np.ones(size)
    for x, count in zip(*np.unique(y, return_counts=True)):
        weights *= ((1 if x == limit else cdf(x + 0.05)) - cdf(x - 0.05)) ** count
    prior = np.column_stack([logs, edges[:, 1:-1]])
    mean = np.average(prior, axis=0, weights=weights)
    assert_moments(draws[None], mean, np.average((prior - mean) ** 2, 0, weights) ** 0.5)
