"""Means, Lorenz curves and two-sample comparisons, against closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

import pymc_quantile as pq
from pymc_quantile.pyramids.maths import integrals
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramids.maths.integrals import partial_means

LEVELS = np.array([0.25, 0.5, 0.75])


def fixed(family, *parameters, knots=LEVELS, smooth=False):
    """Return a posterior whose one draw is this law."""
    base = FamilyBase(family, [np.full((1, 1, 1), float(p)) for p in parameters])
    draws = PyramidDraws(LEVELS, np.reshape(knots, (1, 1, 3)), np.zeros(1, dtype=int), smooth, base)
    return pq.QuantilePosterior(object(), draws, {"chain": np.arange(1), "draw": np.arange(1)})


@pytest.mark.parametrize("smooth", [False, True])
def test_closed_forms(smooth):
    assert fixed("uniform", 0, 1, smooth=smooth).gini().item() == pytest.approx(1 / 3)
    for sigma in (0.5, 2):
        law = fixed("lognormal", 1, sigma, smooth=smooth)
        p = np.array([0, 0.1, 0.5, 0.99, 1])
        assert law.gini().item() == pytest.approx(2 * stats.norm.cdf(sigma / np.sqrt(2)) - 1)
        assert law.mean().item() == pytest.approx(np.exp(1 + sigma**2 / 2))
        np.testing.assert_allclose(
            law.lorenz(p)[0, 0], stats.norm.cdf(stats.norm.ppf(p) - sigma), atol=1e-7
        )
    assert fixed("pareto", 1.2, 1, smooth=smooth).mean().item() == pytest.approx(6, rel=1e-3)


@pytest.mark.parametrize(
    "law",
    [("normal", 1, 2), ("lognormal", 0, 1), ("gamma", 2, 3), ("exponential", 2), ("uniform", 1, 3)],
)
def test_partial_means_match_quadrature_and_scipy(law):
    draws = fixed(*law, knots=[0.1, 0.6, 0.7]).draws
    stops = np.array([0.3, 0.5, 1.0])
    expected = [
        integrate.quad(
            lambda p: draws.quantile(np.array([p])).item(), 0, stop, points=LEVELS[stop > LEVELS]
        )[0]
        for stop in stops
    ]
    np.testing.assert_allclose(integrals.partial_means(draws, stops)[0, 0], expected, rtol=1e-6)
    np.testing.assert_allclose(
        integrals.quadrature(draws, stops, np.ones_like)[0, 0], expected, rtol=1e-6
    )


def test_undefined_functionals_say_so():
    for law in (("cauchy", 0, 1), ("pareto", 0.9, 1)):
        with pytest.raises(ValueError, match="infinite"):
            fixed(*law).mean()
    with pytest.raises(ValueError, match="negative"):
        fixed("normal", 1, 1).gini()


def test_shift_and_comparison_of_two_normals():
    first = fixed("normal", 0, 1)
    second = fixed("normal", 1, 2)
    x = np.array([-1.0, 0.0, 2.0])
    np.testing.assert_allclose(pq.shift_function(first, second, x)[0, 0], 1 + x, atol=1e-12)
    expected = stats.norm(1, 2).cdf(stats.norm.ppf([0.2, 0.9]))
    np.testing.assert_allclose(
        pq.comparison_distribution(first, second, [0.2, 0.9])[0, 0], expected
    )


def test_separate_fits_are_compared_as_independent_even_with_one_seed(lognormal_fit):
    twin = dataclasses.replace(lognormal_fit, idata=object())
    spread = float(pq.comparison_distribution(lognormal_fit, twin, 0.5).std())
    assert spread == pytest.approx(np.sqrt(2 * 0.25 / 2000), rel=0.25)
    assert float(pq.comparison_distribution(lognormal_fit, lognormal_fit, 0.5).std()) < 1e-12


def test_mean_and_gini_of_a_fit_match_the_sample_and_its_bootstrap(
    lognormal_fit, lognormal_sample, rng
):
    samples = np.sort(rng.choice(lognormal_sample, (2000, 2000)))
    ginis = samples @ (2 * np.arange(2000) - 1999) / (2000 * samples.sum(axis=1))
    for draws, bootstrap in (
        (lognormal_fit.mean(), samples.mean(axis=1)),
        (lognormal_fit.gini(), ginis),
    ):
        assert abs(draws.mean() - bootstrap.mean()) < 0.5 * bootstrap.std()
        assert float(draws.std()) == pytest.approx(bootstrap.std(), rel=0.2)


def test_a_last_knot_close_to_one_leaves_a_light_tail_finite():
    base = FamilyBase("pareto", [np.full((1, 1, 1), 4.0), np.ones((1, 1, 1))])
    gaps = np.geomspace(1e-8, 1e-4, 40)
    knots = np.column_stack([np.full(40, 0.5), 1 - gaps])[:, None]
    draws = PyramidDraws(np.array([0.5, 0.998]), knots, np.zeros(1, int), False, base)
    # The mean of u ** (-1 / 4) over each cell, with u the distance from one.
    edges = np.column_stack([np.ones(40), np.full(40, 0.5), gaps, np.zeros(40)])
    expected = (4 / 3 * np.diff(edges**0.75) / np.diff(edges)) @ [0.5, 0.498, 0.002]
    np.testing.assert_allclose(partial_means(draws, np.ones(1)).ravel(), expected, rtol=1e-3)
