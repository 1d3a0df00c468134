"""The planes' large-sample form when some responses are censored.

A row censored at c, which the planes put at the level u, is below the plane of a higher level t
with the chance (t - u) / (1 - u) (Portnoy, 2003). That takes the place of its indicator in the
score, so censoring may depend on the covariates. It ties each level to those below it, so Newton's
method moves all levels together, with the induced smoothing of `linearised`. Where censoring hides
a level, a weak prior on the planes' bends across levels carries them on, ever less surely.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_quantile.common.check_loss import normal_density
from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Units
from pymc_quantile.common.workers import blocks
from pymc_quantile.regression.robust.exact import exact_planes
from pymc_quantile.regression.robust.linearised import Planes
from pymc_quantile.regression.robust.memory import pilot_rows

_MOST_ROUNDS, _SETTLED, _ROUGH = 60, 0.1, 1.0  # posterior sds
_BENDS = (
    2.0,
    1.0,
)  # the prior sds of the height's and the slopes' second derivatives in logit(level)
_WIDEST, _NARROWEST = 0.7, 0.003  # bandwidths, in units of the errors' spread
_HIDDEN = 0.4  # of a plane's posterior variance is the prior's, where the rows cannot tell it


class Rows(NamedTuple):
    """`y` is standardised, and `sides` are those of `Training`."""

    x: Array
    y: Array
    sides: Array
    units: Units


class _Equations:
    """The scores of all levels, and their derivatives."""

    def __init__(self, rows: Rows, levels: Array) -> None:
        self.rows, self.levels = rows, levels
        self.weights = rows.units.weights * (
            rows.units.size.effective_rows / rows.units.weights.sum()
        )
        edges = np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]])
        self._cells = np.diff(edges)
        self._soft = self._cells / 3

    def _parts(self, own: slice, planes: Array, covariances: Array) -> tuple[Array, ...]:
        """Shape (row, level): P(below), its slope in the row's own level, and the density."""
        x, sides = self.rows.x[own], self.rows.sides[own]
        widths = np.sqrt(np.abs(np.einsum("lij,ij->il", x @ covariances, x))).clip(
            _NARROWEST, _WIDEST
        )
        z = (x @ planes.T - self.rows.y[own, None]) / widths
        below, density, slope = (
            special.ndtr(z),
            normal_density(z.clip(-9, 9)) / widths,
            np.zeros(z.shape),
        )
        for side in (1, -1):
            lost = sides == side
            # The mass on the side that is known to be empty, and that which each level cuts off.
            empty = ((1 - below[lost] if side > 0 else below[lost]) @ self._cells)[:, None]
            empty = empty.clip(0, 1 - self._cells[-1] / 2)
            gaps = ((self.levels if side > 0 else 1 - self.levels) - empty) / self._soft
            share = np.logaddexp(0, gaps) * self._soft / (1 - empty)
            slope[lost] = np.maximum(special.expit(gaps) - share, 0) / (1 - empty)
            below[lost] = share if side > 0 else 1 - share
        return below, slope, density

    def sums(self, planes: Array, covariances: Array) -> tuple[Array, Array, Array]:
        """The score (level, term), minus its derivative, and its covariance if independent."""
        size, (count, terms) = planes.size, planes.shape
        score, jacobian, squares = (
            np.zeros(planes.shape),
            np.zeros((size, size)),
            np.zeros((size, size)),
        )
        diagonal = jacobian.reshape(count, terms, count, terms)
        for own in blocks(len(self.weights), size // 4):
            below, slope, density = self._parts(own, planes, covariances)
            x, weights, lost = self.rows.x[own], self.weights[own, None], self.rows.sides[own] != 0
            score += (weights * (self.levels - below)).T @ x
            seen = _by_level(weights[~lost] * density[~lost], x[~lost]).T @ x[~lost]
            diagonal[range(count), :, range(count)] += seen.reshape(count, terms, terms)
            jacobian += _by_level(weights[lost] * slope[lost], x[lost]).T @ _by_level(
                density[lost] * self._cells, x[lost]
            )
            pulls = _by_level(
                self._sharp(own, below) * weights / np.sqrt(self.rows.units.counts[own, None]), x
            )
            squares += pulls.T @ pulls
        return score, jacobian, squares

    def _sharp(self, own: slice, below: Array) -> Array:
        """The scores without smoothing, which would understate their variance."""
        return self.levels - np.where(self.rows.sides[own, None] == 0, below > 0.5, below)

    def root(self, planes: Array, covariances: Array, rng: np.random.Generator) -> Array:
        """Of the score's covariance under the design."""
        scheme = self.rows.units.scheme.merged(rng)
        loadings, sums = scheme.loadings(), np.zeros(())
        for own in blocks(len(self.weights), planes.size // 4):
            scores = (
                self._sharp(own, self._parts(own, planes, covariances)[0]) * self.weights[own, None]
            )
            sums = sums + loadings[:, own] @ _by_level(scores, self.rows.x[own])
        return scheme.root(sums)


def _by_level(factors: Array, x: Array) -> Array:
    """Shape (row, level * term)."""
    return (factors[:, :, None] * x[:, None]).reshape(len(x), factors.shape[1] * x.shape[1])


def _prior_root(levels: Array, terms: int) -> Array:
    """Its products with the planes are independent standard normals a priori."""
    z = special.logit(levels)
    bends = np.diff(np.diff(np.eye(len(z)), axis=0) / np.diff(z)[:, None], axis=0)
    bends /= np.sqrt((z[2:] - z[:-2]) / 2)[:, None]
    return np.kron(bends, np.diag(1 / np.where(np.arange(terms), _BENDS[1], _BENDS[0])))


def censored_planes(rows: Rows, levels: Array, rng: np.random.Generator) -> tuple[Planes, Array]:
    """Also whether censoring hides each level."""
    equations, (size, terms) = _Equations(rows, levels), rows.x.shape
    some = (
        np.arange(size)
        if size <= 4 * pilot_rows(terms)
        else np.argsort(-np.einsum("ij,ij->i", rows.x, rows.x) / rng.exponential(size=size))[
            : 4 * pilot_rows(terms)
        ]
    )
    planes = exact_planes(
        rows.x[some], rows.y[some].clip(-50, 50), equations.weights[some], levels
    ).planes
    covariances = np.tile(np.eye(terms) * 0.3**2 / terms, (len(levels), 1, 1))
    # A score counts as a log-likelihood's at the rate f / (t (1 - t)), here that of a logistic law.
    prior = _prior_root(levels, terms) / np.sqrt(1.6 * np.gradient(special.logit(levels)).mean())
    gain, last = np.ones(len(levels)), np.zeros(planes.shape)
    for count in range(_MOST_ROUNDS):
        score, jacobian, squares = equations.sums(planes, covariances)
        inverse = linalg.inv(jacobian + prior.T @ prior + 1e-3 * np.eye(planes.size))
        step = (inverse @ (score.ravel() - prior.T @ (prior @ planes.ravel()))).reshape(
            planes.shape
        )
        of_rows, of_prior = (
            _own_blocks(inverse, own, len(levels)) for own in (squares, prior.T @ prior)
        )
        widths = np.sqrt(np.trace(covariances, axis1=1, axis2=2)).clip(None, _WIDEST)
        sizes = np.linalg.norm(step, axis=1)
        gain = np.where((step * last).sum(axis=1) < 0, gain * 0.6, np.minimum(gain * 1.2, 1))
        planes, last = (
            planes + step * (gain * np.minimum(1, 2 * widths / (sizes + 1e-300)))[:, None],
            step,
        )
        change = np.abs(
            np.log(
                np.trace(of_rows + of_prior, axis1=1, axis2=2)
                / np.trace(covariances, axis1=1, axis2=2)
            )
        )
        misfit = sizes / np.sqrt(np.trace(of_rows + of_prior, axis1=1, axis2=2))
        is_hidden = np.trace(of_prior, axis1=1, axis2=2) > _HIDDEN * np.trace(
            of_rows + of_prior, axis1=1, axis2=2
        )
        if count > 2 and np.all((np.maximum(misfit, change / 3) < _SETTLED) | is_hidden):
            break
        share = 0.7 if count < 15 else 5 / count
        covariances = (1 - share) * covariances + share * (of_rows + of_prior)
    root = np.vstack([equations.root(planes, covariances, rng), prior]) @ inverse.T
    found = Planes(
        planes,
        root.reshape(-1, *planes.shape),
        np.zeros(len(levels)),
        (misfit > _ROUGH) & ~is_hidden,
    )
    return found, is_hidden


def _own_blocks(inverse: Array, middle: Array, count: int) -> Array:
    """Each level's block of inverse @ middle @ inverse'."""
    return (inverse @ middle).reshape(count, -1, len(middle)) @ inverse.reshape(
        count, -1, len(middle)
    ).mT
