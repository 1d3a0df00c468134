"""The tree of knots, the count likelihoods on it, and the median-Dirichlet law."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_quantile.pyramids.maths import counts, interpolation, median_dirichlet
from pymc_quantile.pyramids.maths.tree import Tree, dyadic_levels, pad


@st.composite
def trees_and_logits(draw):
    """Draw a tree on up to 20 levels, and a logit for each of its splits."""
    levels = sorted(draw(st.sets(st.integers(1, 999), min_size=1, max_size=20)))
    logits = draw(st.lists(st.floats(-3, 3), min_size=len(levels), max_size=len(levels)))
    return Tree(np.array(levels) / 1000), np.array(logits)


@given(trees_and_logits())
def test_knots_are_ordered_and_round_trip(case):
    tree, logits = case
    knots = tree.knots(logits)
    assert np.all(np.diff(pad(knots)) > 0)
    np.testing.assert_allclose(tree.logits(knots), logits, atol=1e-7)


@given(st.floats(0, 1), st.floats(0.01, 20), st.floats(0.01, 20))
def test_cell_cdf_and_quantile_are_inverses(share, start, end):
    t = interpolation.inverse(share, start, end)
    assert t * interpolation.chord(t, start, end) == pytest.approx(share, abs=1e-10)
    assert (1 - t) * interpolation.chord(1 - t, end, start) == pytest.approx(1 - share, abs=1e-10)


def test_dyadic_levels_give_the_generations_of_eq_15():
    tree = Tree(dyadic_levels(5))
    assert list(np.flatnonzero(tree.generation == 2) + 1) == [8, 24]
    assert list(np.flatnonzero(tree.generation == 3) + 1) == [4, 12, 20, 28]


@pytest.mark.parametrize("levels", [dyadic_levels(4), [0.05, 0.3, 0.35, 0.8, 0.99]])
def test_factorisations_14_and_16_equal_eq_10_and_11(levels, rng):
    tree = Tree(levels)
    y = rng.beta(2, 5, 300)
    knots = pad(tree.knots(rng.normal(size=tree.size)))
    p = pad(tree.levels)
    exact = 0.0
    substitute = 0.0
    for knot, (left, right) in enumerate(zip(tree.left, tree.right), start=1):
        a, q, b = knots[[left, knot, right]]
        share = (p[knot] - p[left]) / (p[right] - p[left])
        below = np.sum((a < y) & (y <= q))
        above = np.sum((q < y) & (y <= b))
        exact += below * np.log(share * (b - a) / (q - a)) + above * np.log(
            (1 - share) * (b - a) / (b - q)
        )
        substitute += stats.binom.logpmf(below, below + above, share)
    data = (knots[None], p, np.zeros(300, dtype=int), y, y)
    assert counts.exact_terms(*data).sum() == pytest.approx(exact)
    assert counts.substitute_total(*data, np.ones(300)) == pytest.approx(substitute)
    assert substitute == pytest.approx(
        stats.multinomial.logpmf(np.histogram(y, knots)[0], 300, np.diff(p))
    )


def test_rank_table_spreads_overlapping_intervals(rng):
    lower = rng.uniform(0, 0.8, 40)
    weights = rng.uniform(0, 3, 40)
    upper = lower + rng.choice([0, 0.05, 0.2], 40)
    table = counts.rank_table(lower, upper, weights)
    for x in np.linspace(0, 1, 21):
        expected = weights @ np.clip((x - lower) / np.maximum(upper - lower, 1e-300), 0, 1)
        assert counts.rank(table, (0, table.shape[1]), x) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("a", "variance"), [(1, 0.0726238), (5, 0.0369853), (20, 0.0116667)])
def test_median_dirichlet_variance(a, variance):
    law = lambda x: np.exp(median_dirichlet.log_density(x, float(a)))  # noqa: E731
    assert stats.uniform.expect(lambda x: (x - 0.5) ** 2 * law(x)) == pytest.approx(
        variance, abs=1e-7
    )


@pytest.mark.parametrize("a", [0.1, 5.0, 300.0, 1e4])
def test_median_dirichlet_density_is_the_derivative_of_eq_8(a):
    assert median_dirichlet.cdf(np.array(0.3), 5) == pytest.approx(0.1604695, abs=1e-7)
    for x in 0.5 - np.array([0.01, 0.3, 0.95]) / (2 * np.sqrt(1 + a / 9)):
        slope = np.diff(median_dirichlet.cdf(x + np.array([-1e-6, 1e-6]), a))[0] / 2e-6
        assert np.exp(median_dirichlet.log_density(x, a)) == pytest.approx(slope, rel=1e-5)
