"""Eliciting a prior, and the paper's results on its limit."""

import numpy as np
import pytest

import pymc_quantile as pq
from tests.support import assert_mean


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guesses", "positive"),
    [({0.5: (40, 5), 0.9: 70}, False), ({0.1: (8, 1), 0.5: (40, 5), 0.9: (70, 12)}, True)],
)
def test_elicited_prior_says_what_was_guessed(guesses, positive):
    guess = pq.elicit(guesses, positive=positive)
    summary = pq.prior(**guess.pyramid, base=guess.base, random_seed=0).summary(list(guesses))
    for (_, row), stated in zip(summary.iterrows(), guesses.values()):
        assert abs(row["mean"] - np.ravel(stated)[0]) < 0.25 * row["sd"]
        assert np.ndim(stated) == 0 or row["sd"] == pytest.approx(stated[1], rel=0.1)


@pytest.mark.parametrize(
    "guesses", [{0.5: 40}, {0.5: 40, 0.9: 30}, {0.5: (40, -1), 0.9: 70}, {50: 40, 90: 70}]
)
def test_bad_guesses(guesses):
    with pytest.raises(ValueError, match="`guesses`"):
        pq.elicit(guesses)


@pytest.mark.slow
def test_the_papers_product_is_only_a_bound_on_the_greatest_density():
    assert pq.max_density_bound(5, concentration=2) == pytest.approx(1.5**5)
    extremes = pq.prior(
        depth=5, concentration=2, draws=10_000, random_seed=0
    ).quantile_density_range()
    assert_mean(extremes.sel(extreme="max"), 7.98)
    assert extremes.sel(extreme="min").max() < 1


def test_limits_and_depth():
    assert [tuple(pq.limit_properties(2, p)) for p in (-1, 0, 1.5, 3)] == [
        (None, False, False),
        (True, False, False),
        (True, True, None),
        (True, True, True),
    ]
    assert [pq.default_depth(n) for n in (1, 100, 1000, 10**9)] == [1, 3, 5, 10]
