"""Hierarchies of pyramids: their posterior, what belongs to each group, and far groups."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import special

import pymc_quantile as pq
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.step import adaptation, following
from pymc_quantile.pyramids.step.method import MOVES
from pymc_quantile.pyramids.step.sampler import Sampler
from pymc_quantile.pyramids.step.schedule import SHARED, Roles, in_hierarchy
from tests.support import assert_moments, sample, slow_after

Y = np.array([-0.9, -0.2, 0.1, 0.3, 1.2, 0.4, 0.9, 1.6, -0.5, 0.6])
GROUP = np.array([0, 0, 0, 0, 0, 1, 1, 1, 2, 2])  # The fourth group has no values.
ROUNDING = 0.5
PRIOR_DRAWS = 600_000
# Each term is a function of (common, q, mu), for PyTensor and for NumPy alike.
TERMS = {
    "plain": lambda common, q, mu: 0 * mu[..., 0],
    "a statement on the centre": lambda common, q, mu: -20 * (common[..., 1] - 0.6) ** 2,
    "a statement on one group": lambda common, q, mu: -20 * (q[..., 1, 2] - 0.5) ** 2,
    "a constraint on the knots": lambda common, q, mu: -9.0 * (q[..., 0, 0] > q[..., 1, 1]),
    "a constraint on the effects": lambda common, q, mu: -9.0 * (mu[..., 0] > mu[..., 1] + 0.1),
}


def hierarchy(kind):
    """Return a model of four groups with a common centre, and a location and a scale for each."""
    with pm.Model() as model:
        common = pq.QuantilePyramid("common", 2, concentration=10)
        a = pm.Gamma("a", 8, 1, shape=2)
        q = pq.QuantilePyramid("q", 2, center=common, concentration=a, shape=(4, 3))
        mu = pm.Normal("mu", pm.Normal("m", 0, 0.5), pm.LogNormal("s", -1, 0.4), shape=4)
        sigma = pt.exp(pm.HalfNormal("t", 0.4) * pm.Normal("z", shape=4))
        base = pm.Logistic.dist(mu[GROUP], sigma[GROUP] / 2)
        if kind == "a base with a shape":
            base = pm.StudentT.dist(4, mu=mu[GROUP], sigma=sigma[GROUP] / 2)
        likelihood = pq.PyramidLikelihood if kind == "exact" else pq.SubstituteLikelihood
        likelihood("y", q[GROUP], base=base, resolution=ROUNDING, observed=Y)
        if kind in TERMS and kind != "plain":
            pm.Potential("term", TERMS[kind](common, q, mu))
    return model


def knots_of(splits):
    """Return the three knots with these splits."""
    lower, middle, upper = np.moveaxis(splits, -1, 0)
    return np.stack([lower * middle, middle, middle + upper * (1 - middle)], axis=-1)


def weighted_prior(kind, rng):
    """Return draws from that model's prior by NumPy alone, and their log-likelihoods."""
    size = (PRIOR_DRAWS, 4)
    means = rng.beta(5, 5, (PRIOR_DRAWS, 3))
    draws = {
        "common": knots_of(means),
        "a": rng.gamma(8, size=(PRIOR_DRAWS, 2)),
        "m": rng.normal(0, 0.5, PRIOR_DRAWS),
        "s": rng.lognormal(-1, 0.4, PRIOR_DRAWS),
        "t": np.abs(rng.normal(0, 0.4, PRIOR_DRAWS)),
        "z": rng.normal(size=size),
    }
    a = draws["a"][:, None, [1, 0, 1]]
    draws["q"] = knots_of(rng.beta(a * means[:, None], a * (1 - means[:, None]), (*size, 3)))
    draws["mu"] = rng.normal(draws["m"][:, None], draws["s"][:, None], size)
    scale = np.exp(draws["t"][:, None] * draws["z"]) / 2
    term = TERMS.get(kind, TERMS["plain"])(draws["common"], draws["q"], draws["mu"])
    return draws, term + log_likelihood(kind, draws["q"], draws["mu"], scale)


def log_likelihood(kind, q, mu, scale):
    """Return the log-likelihood of draws of the groups' knots, locations and scales."""
    cdf = (lambda z: special.stdtr(4, z)) if kind == "a base with a shape" else special.expit
    exact = np.zeros(len(q))
    counts = np.zeros((*mu.shape, 4))
    for y, group in zip(Y, GROUP):
        ends = y + np.array([-ROUNDING, ROUNDING]) / 2
        low, high = cdf((ends - mu[:, [group]]) / scale[:, [group]]).T[..., None]
        edges = pad(q[:, group])
        overlaps = np.diff(edges.clip(low, high))
        counts[:, group] += overlaps / (high - low)
        exact += np.log((overlaps / np.diff(edges)).sum(axis=1))
    return exact if kind == "exact" else -special.gammaln(counts + 1).sum(axis=(1, 2))


def assert_is_the_posterior(model, prior, log_weights):
    """Assert that the step's draws have the moments of these weighted draws from the prior."""
    weights = np.nan_to_num(np.exp(log_weights - np.nanmax(log_weights)))
    assert weights.sum() ** 2 / np.sum(weights**2) > 20_000  # so its own error is negligible
    with model:
        posterior = sample(step=pq.PyramidStep(rounds=4), chains=1, draws=1500)["posterior"]
    for name, values in prior.items():
        values = np.nan_to_num(values)
        mean = np.average(values, axis=0, weights=weights)
        sd = np.average((values - mean) ** 2, axis=0, weights=weights) ** 0.5
        assert_moments(posterior[name], mean, sd)


@pytest.mark.filterwarnings("ignore:.*overrules", "ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", slow_after(0, [*TERMS, "exact", "a base with a shape"]))
def test_the_posterior_is_that_of_importance_sampling(kind, rng):
    assert_is_the_posterior(hierarchy(kind), *weighted_prior(kind, rng))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*overrules", "ignore::RuntimeWarning")
def test_the_manuals_other_forms_have_the_posterior_of_importance_sampling(rng):
    kind = np.array([0, 1, 1, 0])
    covariate = np.array([-1.0, 1.0, 0.0, 0.5])
    with pm.Model() as model:
        common = pq.QuantilePyramid("common", 2, concentration=10, shape=(2, 3))
        a = pm.Gamma("a", 8, 1, shape=4)
        q = pq.QuantilePyramid("q", 2, center=common[kind], concentration=a[:, None])
        mu = pm.ZeroSumNormal("effects", 0.4, shape=4) + pm.Normal("slope", 0, 0.4) * covariate
        base = pm.Logistic.dist(mu[GROUP], 0.5)
        pq.SubstituteLikelihood("y", q[GROUP], base=base, resolution=ROUNDING, observed=Y)

    means = rng.beta(5, 5, (PRIOR_DRAWS, 2, 3))
    effects = rng.normal(0, 0.4, (PRIOR_DRAWS, 4))
    prior = {
        "common": knots_of(means),
        "a": rng.gamma(8, size=(PRIOR_DRAWS, 4)),
        "effects": effects - effects.mean(axis=1, keepdims=True),
        "slope": rng.normal(0, 0.4, PRIOR_DRAWS),
    }
    a = prior["a"][..., None]
    prior["q"] = knots_of(rng.beta(a * means[:, kind], a * (1 - means[:, kind])))
    mu = prior["effects"] + prior["slope"][:, None] * covariate
    log_weights = log_likelihood("plain", prior["q"], mu, np.full(mu.shape, 0.5))
    assert_is_the_posterior(model, prior, log_weights)


def test_plain_sampling_gives_the_step_a_whole_hierarchy():
    assert set(assign_step_methods(hierarchy("plain"))[1]) == {pq.PyramidStep}


def owners(location):
    """Return the pyramid that owns each entry of `x`, in three groups with this `location`."""
    with pm.Model() as model:
        base = pm.Normal.dist(location()[GROUP], 1)
        q = pq.QuantilePyramid("q", 2, shape=(3, 3))
        pq.SubstituteLikelihood("y", q[GROUP], base=base, observed=Y)
    point = model.initial_point(0)
    sampler = Sampler(model, model.value_vars, point, MOVES, True, {"mode": INTERPRETED})
    (name,) = [name for name in point if name.startswith("x")]
    return sampler._parameters.views(sampler._owners)[name].tolist()


LOCATIONS = {
    "independent": (lambda: pm.Normal("x", pm.Normal("m"), shape=3), [0, 1, 2]),
    "times a slope that starts at zero": (
        lambda: pm.Normal("b") * pm.Normal("x", shape=3),
        [0, 1, 2],
    ),
    "along the last axis": (lambda: pm.Normal("x", shape=(2, 3)).sum(axis=0), [[0, 1, 2]] * 2),
    "correlated within a group": (
        lambda: pm.MvNormal("x", 0, [[1, 0.5], [0.5, 1]], shape=(3, 2))[:, 0],
        [[0, 0], [1, 1], [2, 2]],
    ),
    "correlated between groups": (lambda: pm.MvNormal("x", 0, np.eye(3) + 0.5), [SHARED] * 3),
    "a running sum": (lambda: pm.Normal("x", shape=3).cumsum(), [SHARED] * 3),
    "in another order": (lambda: pm.Normal("x", shape=3)[::-1], [SHARED] * 3),
    "centred on their mean": (lambda: (x := pm.Normal("x", shape=3)) - x.mean(), [SHARED] * 3),
}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("location, expected", LOCATIONS.values(), ids=LOCATIONS)
def test_only_independent_parameters_belong_to_single_groups(location, expected):
    assert owners(location) == expected


@pytest.mark.slow
def test_a_far_group_and_a_tiny_one_are_found(rng):
    group = np.repeat(np.arange(8), [400, 60, 60, 60, 60, 60, 3, 60])
    y = rng.normal(size=len(group)) + 300 * (group == 7)
    with pm.Model(coords={"site": range(8)}):
        common = pq.QuantilePyramid("common", 2)
        q = pq.QuantilePyramid("q", 2, center=common, concentration=30, dims=("site", "level"))
        mu = pm.StudentT("mu", 3, sigma=pm.HalfNormal("s"), dims="site")
        pq.SubstituteLikelihood("y", q[group], base=pm.Normal.dist(mu[group], 1), observed=y)
        medians = pq.posterior(sample(draws=500), "y", by="site").quantile(0.5)[..., 0]
    errors = medians.mean(("chain", "draw")) - 300 * (np.arange(8) == 7)
    standard_errors = np.sqrt(np.pi / 2 / np.bincount(group))
    np.testing.assert_array_less(np.abs(errors), 4 * standard_errors)


@pytest.mark.usefixtures("interpreted")
def test_a_term_that_reads_many_pyramids_warns_that_it_is_slow(rng):
    group = np.arange(60) % 12
    with pm.Model():
        q = pq.QuantilePyramid("q", 1, shape=(12, 1))
        pq.SubstituteLikelihood("y", q[group], observed=rng.random(60))
        pm.Normal("second", q[:, 0], 0.1, observed=np.full(12, 0.5))
        with pytest.warns(UserWarning, match="reads 12 pyramids"):
            pq.PyramidStep()


def test_followers_learn_their_slope_at_fixed_quantiles(rng):
    shared, quantile, noise = rng.normal(size=(3, 4000))
    quantile += shared  # So the plain slope of `own` on `shared` is 1, and not -2.
    own = -2 * shared + 3 * quantile + 0.1 * noise
    nothing = np.zeros(0, int)
    roles = Roles(np.arange(2), nothing, nothing, nothing)
    schedule = in_hierarchy(roles, np.array([SHARED, 0]), True, np.zeros(2, bool))
    following.learn_slopes(schedule, np.column_stack([shared, own]), [quantile[:, None]])
    assert schedule.slopes[0, 0] == pytest.approx(-2, abs=0.02)


def test_only_slow_groups_get_more_effort():
    needs = np.array([2.0, 2.0, 2.0, 16.0])
    rounds, efforts = adaptation.effort_in_hierarchy(2, 3.0, needs, (4, 24))
    assert rounds == 6
    assert efforts.tolist() == [1, 1, 1, 5]
