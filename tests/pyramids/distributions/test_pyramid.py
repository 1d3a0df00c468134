"""The prior's density, draws and transform, against the paper's equations."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.pyramids.distributions.transform import StickBreaking
from pymc_quantile.pyramids.maths import median_dirichlet
from pymc_quantile.pyramids.maths.tree import Tree, dyadic_levels, pad
from tests.support import assert_mean, assert_uniform, slow_after, value

UNEVEN = [0.05, 0.2, 0.5, 0.6, 0.9]


def draw(dist, size):
    """Return `size` seeded draws from a distribution."""
    return pm.draw(
        pm.distributions.shape_utils.change_dist_size(dist, size), random_seed=0, mode=INTERPRETED
    )


@pytest.mark.parametrize("family", slow_after(1, ["beta", "median_dirichlet"]))
@pytest.mark.parametrize("adaptive", [False, True])
def test_density_integrates_to_one_with_the_mean_of_the_draws(family, adaptive):
    dist = pq.QuantilePyramid.dist(2, concentration=[8, 4], family=family, adaptive=adaptive)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    middle, low, high = np.meshgrid(*[(nodes + 1) / 2] * 3, indexing="ij")
    knots = np.stack([middle * low, middle, middle + (1 - middle) * high], axis=-1)
    mass = (
        np.exp(value(pm.logp(dist, knots)))
        * middle
        * (1 - middle)
        * np.einsum("i,j,k", *[weights / 2] * 3)
    )
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert_mean(draw(dist, 3000)[None] ** 2, np.einsum("ijk,ijkl", mass, knots**2))


def test_logp_is_eq_15():
    q = np.array([0.1, 0.3, 0.8])
    expected = (
        stats.beta.logpdf(0.3, 1.25, 1.25)
        + stats.beta.logpdf([1 / 3, 5 / 7], 10, 10).sum()
        - np.log(0.3 * 0.7)
    )
    assert value(pm.logp(pq.QuantilePyramid.dist(2), q)) == pytest.approx(expected)
    assert value(pm.logp(pq.QuantilePyramid.dist(2), q[::-1])) == -np.inf


def test_median_dirichlet_draws_follow_eq_8():
    draws = draw(pq.QuantilePyramid.dist(1, concentration=5, family="median_dirichlet"), 2000)
    assert_uniform(median_dirichlet.cdf(draws, 5))


@pytest.mark.parametrize("family", ["beta", "median_dirichlet"])
@pytest.mark.parametrize("center", [None, "Beta"])
def test_prior_means_are_the_levels_or_the_guess(family, center):
    guess = center and pm.Beta.dist(2, 5)
    draws = draw(
        pq.QuantilePyramid.dist(levels=UNEVEN, concentration=6, family=family, center=guess), 3000
    )
    assert_mean(draws[None], stats.beta(2, 5).ppf(UNEVEN) if center else UNEVEN)


def test_jacobian_matches_a_numerical_one(rng):
    transform = StickBreaking(Tree(UNEVEN))
    logits = rng.normal(size=5)
    ahead, behind = (
        value(transform.backward(pt.constant(logits + h * np.eye(5)))) for h in (1e-6, -1e-6)
    )
    numerical = np.linalg.slogdet((ahead - behind) / 2e-6)[1]
    assert value(transform.log_jac_det(pt.constant(logits))) == pytest.approx(numerical, abs=1e-6)
    np.testing.assert_allclose(
        value(transform.forward(transform.backward(pt.constant(logits)))), logits
    )


def test_batches_dims_and_support_point():
    with (
        pm.Model(coords={"site": list("ab")}) as model,
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        q = pq.QuantilePyramid(
            "q",
            levels=UNEVEN,
            concentration=pm.HalfNormal("a", shape=(2, 1)),
            dims=("site", "level"),
        )
        start = model.initial_point()["q_stickbreaking__"]
    np.testing.assert_allclose(Tree(UNEVEN).knots(start), [UNEVEN] * 2)
    assert list(model.coords["level"]) == UNEVEN
    assert pm.draw(q, mode=INTERPRETED).shape == (2, 5)


def test_copula_has_beta_margins_and_the_implied_rank_correlation(rng):
    normals = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], (4000, 7)).swapaxes(1, 2)
    tree = Tree(dyadic_levels(3))
    knots = value(pq.copula_pyramid(normals))
    fractions = tree.fractions(knots)
    shape = 1.25 * tree.generation**3
    assert np.all(np.diff(pad(knots)) > 0)
    assert_uniform(stats.beta.cdf(fractions, shape, shape))
    ranks = stats.rankdata(fractions, axis=0) / 4000 - 0.5
    assert_mean(12 * ranks.prod(axis=1)[None], 6 / np.pi * np.arcsin(0.35))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"depth": 11}, "`depth`.*1 to 10"),
        ({"depth": 2.5}, "`depth`"),
        ({"levels": [10, 50, 90]}, "percentages"),
        ({"levels": [0, 0.5]}, "`levels`"),
        ({"levels": [0.6, 0.5]}, "increasing"),
        ({"levels": np.linspace(0.1, 0.9, 2000)}, "limit is 1023"),
        ({"concentration": 0}, "`concentration` must be positive"),
        ({"concentration": [1, 2]}, "one value a generation"),
        ({"family": "normal"}, "`family`"),
        ({"center": stats.norm()}, "`center`"),
        ({"shape": 4}, "31 knots"),
        ({"levels": UNEVEN, "family": "median_dirichlet", "adaptive": True}, "symmetric"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        pq.QuantilePyramid.dist(**arguments)
