"""The probabilities of point masses, which regression quantiles cannot give.

A regression quantile lies on a point mass for all rows or for none, and the grid's levels are too
coarse for its edges. So each gap beside a point mass is a cut, and a logistic regression gives the
chance of lying below it (distribution regression). The regression quantiles then shape only what
lies between two cuts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.engine.normal import normal_draws
from pymc_quantile.regression.robust.separation import within_likelihood
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.samples.sample import Bins, SortedSample


def find_cuts(bins: Bins) -> Array:
    """Return the values on both sides of each cut, shape (2, cut)."""
    is_point_mass = bins.is_point_mass(*constants.POINT_MASS)
    shares = bins.weight / bins.weight.sum()
    is_count = is_point_mass[0] and shares[is_point_mass].sum() > 0.5
    if not is_count:
        is_point_mass[1:-1] &= bins.is_point_mass(*constants.INNER_POINT_MASS)[1:-1]
    cuts = np.flatnonzero(is_point_mass[:-1] | is_point_mass[1:])
    return np.stack([bins.high[cuts], bins.low[cuts + 1]])


def marked(training: Training, events: SortedSample) -> tuple[Training, Array]:
    """Return the rows with their point masses marked as intervals, and the response's bounds.

    Score each point mass over the gap to the nearest value, and let one at an end be a bound.
    """
    bins = events.bins()
    is_point_mass = bins.is_point_mass(*constants.POINT_MASS)
    is_bound = is_point_mass[[0, -1]] & ~np.isin([-1, 1], training.sides)
    bounds = np.where(is_bound, bins.low[[0, -1]], [-np.inf, np.inf])
    gaps = bins.low[1:] - bins.high[:-1]
    halves = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)) / 2
    lower = training.lower
    upper = training.upper
    for value, half in zip(bins.low[is_point_mass], halves[is_point_mass]):
        is_on_mass = (lower == upper) & (np.abs(lower - value) < half / 2)
        lower = np.where(is_on_mass, value - half, lower)
        upper = np.where(is_on_mass, value + half, upper)
    return replace(training, lower=lower, upper=upper), bounds


class Features(NamedTuple):
    """The `values` (row, feature) that chances depend on, and their slopes' prior `precisions`."""

    values: Array
    precisions: Array


class PointMasses(NamedTuple):
    """Draws of each row's chance of lying below each cut.

    No value lies between the `low` and the `high` of a cut. `coefficients` (draw, cut, feature)
    give the chances' logits. Their `features` have shape (row, feature), or the draws come first.
    """

    low: Array
    high: Array
    coefficients: Array

    @classmethod
    def fit(
        cls,
        cuts: Array,
        features: Features,
        y: Array,
        units: Units,
        draws: int,
        rng: np.random.Generator,
        *,
        is_normal: bool = False,
    ) -> "PointMasses":
        """Fit a logistic regression at each cut, and draw from its sandwich posterior.

        Unless that `is_normal`, the draws are then kept `within_likelihood`.
        """
        x, precisions = features
        scale = units.size.effective_rows / units.weights.sum()
        scheme = units.scheme.merged(rng)
        loadings = scheme.loadings()
        weights = scale * units.weights
        coefficients = []
        roots = []
        priors = []
        for middle in cuts.mean(axis=0):
            beta, inverse, leverage = _logistic(features, y < middle, weights)
            chance = special.expit(x @ beta)
            scores = x * (weights * ((y < middle) - chance))[:, None]
            roots.append(scheme.root(loadings @ scores) @ inverse)
            # Firth's pseudo-rows keep a category with no row on one side from looking certain.
            spread = (x.T * (leverage * (0.5 - chance * (1 - chance)))) @ x
            priors.append(np.linalg.cholesky(spread + np.diag(precisions + 1e-12)).T @ inverse)
            coefficients.append(beta)
        root = np.concatenate([np.stack(roots, axis=1), np.stack(priors, axis=1)])
        noise = normal_draws(root, draws, rng) * units.size.widening(draws, rng)[:, None, None]
        if not is_normal:
            for cut, beta in enumerate(coefficients):
                noise[:, cut] = within_likelihood(noise[:, cut], x, beta, weights)
        return cls(cuts[0], cuts[1], np.array(coefficients) + noise)

    def logits(self, features: Array) -> Array:
        """Return the logits (draw, row, cut) of the chances, which may not be in order."""
        return features @ self.coefficients.mT

    def quantile(self, smooth: Array, levels: Array, logits: Array) -> Array:
        """Return the `smooth` quantiles (draw, row, point), held between their levels' cuts."""
        z = special.logit(levels) - 1e-9  # The level of a cut itself belongs below it.
        passed = sum(edge[..., None] < z for edge in np.moveaxis(logits, -1, 0))
        least = np.append(-np.inf, self.high)[passed]
        most = np.append(self.low, np.inf)[passed]
        return smooth.clip(least, most)

    def located(self, z: Array, slope: Array, y: Array, logits: Array) -> tuple[Array, Array]:
        """Return logit(CDF) and dQ/dz at y (row, point), held between the cuts round y."""
        ends = [(0, 0), (0, 0), (1, 1)]
        logits = np.pad(np.sort(logits), ends, constant_values=(-np.inf, np.inf))
        least = np.take_along_axis(logits, np.searchsorted(self.low, y, "right")[None], -1)
        most = np.take_along_axis(logits, np.searchsorted(self.high, y, "right")[None] + 1, -1)
        return z.clip(least, most), np.where((least < z) & (z < most), slope, np.inf)


def _logistic(features: Features, is_below: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return Firth's logistic coefficients, their covariance, and the rows' leverages.

    Unlike the maximum likelihood, Firth's estimate is finite under separation.
    """
    x, precisions = features
    beta = np.zeros(x.shape[1])
    for _ in range(60):
        chance = special.expit(x @ beta)
        curvature = weights * chance * (1 - chance)
        inverse = np.linalg.inv((x.T * curvature) @ x + np.diag(precisions + 1e-8))
        leverage = curvature * np.einsum("ij,ij->i", x @ inverse, x)
        score = (weights * (is_below - chance) + leverage * (0.5 - chance)) @ x - precisions * beta
        step = inverse @ score
        beta = beta + step / max(1, np.sqrt(np.mean((x @ step) ** 2)) / 2)
        if step @ score < 1e-6:
            break
    return beta, inverse, leverage
