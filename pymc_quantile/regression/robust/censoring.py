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
from pymc_quantile.common.workers import blocks
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.engine.grid import level_masses
from pymc_quantile.regression.engine.linearised import Planes
from pymc_quantile.regression.engine.memory import pilot_rows
from pymc_quantile.regression.exact.planes import exact_planes

_MOST_ROUNDS, _SETTLED, _ROUGH = 60, 0.1, 1.0  # posterior sds
_BENDS = (
    2.0,
    1.0,
)  # the prior sds of the height's and the slopes' second derivatives in logit(level)
_WIDEST, _NARROWEST = 0.7, 0.003  # bandwidths, in units of the errors' spread
_DRIFT = 4.0  # times those, for how far a plane lies from the one that ignores the censoring
_LONGEST_STEP = 0.5  # at any row, in units of the spread
_HIDDEN = 0.4  # of a plane's posterior variance is the prior's, where the rows cannot tell it
_KNOWN = 0.15  # of the rows that should lie beyond a level must be seen to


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
        self._cells = level_masses(levels)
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
    """Its products with the planes are standard normals: bends, and then distances from the start.

    A score counts as a log-likelihood's at the rate f / (t (1 - t)), here that of a logistic law.
    """
    z = special.logit(levels)
    bends = np.diff(np.diff(np.eye(len(z)), axis=0) / np.diff(z)[:, None], axis=0)
    bends /= np.sqrt((z[2:] - z[:-2]) / 2)[:, None]
    scales = np.diag(1 / np.where(np.arange(terms), _BENDS[1], _BENDS[0]))
    root = np.vstack([np.kron(bends, scales), np.kron(np.eye(len(z)) / _DRIFT, scales)])
    return root / np.sqrt(1.6 * np.gradient(z).mean())


class _Newton(NamedTuple):
    """The step, the inverse Jacobian, and each level's covariance and the prior's part of it."""

    step: Array
    inverse: Array
    covariances: Array
    of_prior: Array


def censored_planes(rows: Rows, levels: Array, rng: np.random.Generator) -> tuple[Planes, Array]:
    """Also whether censoring hides each level."""
    equations, terms = _Equations(rows, levels), rows.x.shape[1]
    leverage = np.einsum("ij,ij->i", rows.x, rows.x)
    some = np.sort(
        np.argsort(rng.exponential(size=len(leverage)) / leverage)[: 4 * pilot_rows(terms)]
    )
    x = rows.x[some]
    planes = exact_planes(x, rows.y[some].clip(-50, 50), equations.weights[some], levels).planes
    prior = _prior_root(levels, terms)
    centre = np.append(np.zeros(len(prior) - planes.size), prior[-planes.size :] @ planes.ravel())
    covariances = np.tile(np.eye(terms) * 0.3**2 / terms, (len(levels), 1, 1))
    gain, last = np.ones(len(levels)), np.zeros(planes.shape)
    for count in range(_MOST_ROUNDS):
        newton = _newton(equations, planes, covariances, prior, centre)
        gain = np.where((newton.step * last).sum(axis=1) < 0, gain * 0.6, np.minimum(gain * 1.2, 1))
        # Past the last seen response of a rare category, nothing would bring its plane back.
        furthest = np.quantile(np.abs(x @ newton.step.T), 0.995, axis=0) + 1e-300
        planes = planes + newton.step * (gain * np.minimum(1, _LONGEST_STEP / furthest))[:, None]
        last, variance = newton.step, _sizes(newton.covariances)
        misfit = np.linalg.norm(last, axis=1) / np.sqrt(variance)
        change = np.abs(np.log(variance / _sizes(covariances)))
        is_hidden = _sizes(newton.of_prior) > _HIDDEN * variance
        if count > 2 and np.all((np.maximum(misfit, change / 3) < _SETTLED) | is_hidden):
            break
        covariances += (0.7 if count < 15 else 5 / count) * (newton.covariances - covariances)
    is_hidden |= _has_few_beyond(rows, equations.weights, levels, planes)
    root = np.vstack([equations.root(planes, covariances, rng), prior]) @ newton.inverse.T
    is_rough = (misfit > _ROUGH) & ~is_hidden
    return Planes(planes, root.reshape(-1, *planes.shape), 0.0 * levels, is_rough), is_hidden


def _newton(
    equations: _Equations, planes: Array, covariances: Array, prior: Array, centre: Array
) -> _Newton:
    score, jacobian, squares = equations.sums(planes, covariances)
    precision = prior.T @ prior
    inverse = linalg.inv(jacobian + precision)
    step = inverse @ (score.ravel() - prior.T @ (prior @ planes.ravel() - centre))
    of_rows, of_prior = (_own_blocks(inverse, own, len(planes)) for own in (squares, precision))
    return _Newton(step.reshape(planes.shape), inverse, of_rows + of_prior, of_prior)


def _sizes(covariances: Array) -> Array:
    return np.trace(covariances, axis1=1, axis2=2)


def _has_few_beyond(rows: Rows, weights: Array, levels: Array, planes: Array) -> Array:
    """Whether, on a side with censoring, few rows are known to lie past a plane or an inner one."""
    found = np.zeros(len(levels), bool)
    for side in np.unique(rows.sides[rows.sides != 0]):
        beyond = np.array([weights @ (side * (rows.y - rows.x @ plane) > 0) for plane in planes])
        expected = weights.sum() * (1 - levels if side > 0 else levels)
        is_few = beyond < np.maximum(
            _KNOWN * expected, np.minimum(planes.shape[1] + 3, expected / 2)
        )
        found |= np.logical_or.accumulate(is_few[::side])[::side]
    return found


def _own_blocks(inverse: Array, middle: Array, count: int) -> Array:
    """Each level's block of inverse @ middle @ inverse'."""
    return (inverse @ middle).reshape(count, -1, len(middle)) @ inverse.reshape(
        count, -1, len(middle)
    ).mT
