"""Tune the check loss from a pilot's draws of `mu`, on plain arrays.

The calibrated log-likelihood is

    -sum(rate * smoothed_loss(y - mu - basis @ adjustment @ (mu - centre))).

- The learning rate makes the loss's curvature equal its score's variance, on average. That decides
  how much is pooled or smoothed. With pooled effects it follows their spread, and the rows' levels
  are tilted so that the shared directions still aim at the least plain check loss.
- The curvature adjustment acts along the few directions that many rows determine. It turns the
  curvature H into H V^-1 H, where V is the score's variance (Chandler and Bate, 2007). The sampling
  design and the links between levels all enter through V. It is centred where the loss itself is
  least, so the priors keep their weight.
- Smoothing the loss's corner lets the rows near the quantile inform it too. The level is then moved
  so that the share of rows below `mu` stays what was asked for.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import Size, effective_number
from pymc_quantile.numerics import check_loss as losses
from pymc_quantile.numerics.check_loss import matrix_power, normal_density
from pymc_quantile.numerics.score_test import orthonormal
from pymc_quantile.regression.calibrated.scored_rows import ScoredRows

_PASSES = 6
_NEWTON_STEPS = 30
_COMPONENTS = 40


class Tuning(NamedTuple):
    """The constants of the calibrated loss, named as in the module's formula.

    `basis` has shape (row, direction), and `adjustment` (direction, row). The others have a value a
    row.
    """

    rate: Array
    level: Array
    bandwidth: Array
    centre: Array
    basis: Array
    adjustment: Array

    @property
    def stretch(self) -> Array:
        """The `adjustment`, under the name that was released."""
        return self.adjustment


class _Loss(NamedTuple):
    """A smoothed loss and its minimiser. A row's `rate` does not yet include its weight."""

    rate: Array
    level: Array
    bandwidth: Array
    centre: Array


def tune(
    rows: ScoredRows, mu: Array, pilot_rate: Array, directions: Array, pooled: Array | None
) -> Tuning:
    """Return the loss's constants, given the pilot's draws of `mu` (draw, row).

    `directions` (row, direction) are those that many rows share, and `pooled` is the part of the
    draws' moves that lies in none of them.
    """
    centre = mu.mean(axis=0)
    variance = mu.var(axis=0)
    # A row draws the fit towards itself. This gives the residual that it would have if left out.
    left_out = pilot_rate * variance * (rows.level - (rows.y < mu).mean(axis=0))
    if pooled is not None:
        heights = [np.isin(np.arange(len(centre)), part) for part in rows.parts]
        directions = np.column_stack([directions, *heights])
    basis = orthonormal(directions / (np.linalg.norm(directions, axis=0) + 1e-300), 1e-5)
    loss, information = _first_loss(rows, centre, left_out, pilot_rate * variance, basis, pooled)
    if pooled is None:
        for _ in range(_PASSES):
            loss = _minimise(rows, loss, basis, 0 * left_out)
            inverse = np.linalg.inv(_curvature(rows, loss, basis)[0])
            covariance = inverse @ _score_variance(rows, loss, basis, None) @ inverse
            sd = np.sqrt(((basis @ covariance) * basis).sum(axis=1))
            # A row that no parameter moves has no sd.
            floored = np.maximum(sd, 1e-3 * sd.mean())
            wanted = constants.LOSS_WIDTH * information ** (1 / 6) * floored
            loss = loss._replace(bandwidth=np.sqrt(loss.bandwidth * wanted))
        loss = _minimise(rows, loss, basis, 0 * left_out)
        noise = _score_variance(rows, loss, basis, None)
        curvature, densities = _curvature(rows, loss, basis)
    else:
        plain = _minimise(rows, _with_even_rate(rows, loss), basis, left_out)
        loss = _tilted(rows, _with_true_rate(rows, plain._replace(rate=loss.rate), left_out), basis)
        curvature, densities = _curvature(rows, loss, basis)
        # This is the V that gives the tilted loss the plain one's sandwich.
        change = np.linalg.solve(_curvature(rows, plain, basis)[0], curvature)
        noise = _with_misfit(_score_variance(rows, plain, basis, left_out), basis, pooled)
        noise = change.T @ noise @ change
    root = matrix_power(curvature, 0.5)
    inverse_root = matrix_power(curvature, -0.5)
    matrix = inverse_root @ matrix_power(inverse_root @ noise @ inverse_root, -0.5) @ root
    adjustment = (matrix - np.eye(len(matrix))) @ np.linalg.solve(curvature, basis.T * densities)
    return Tuning(
        loss.rate * rows.weights, loss.level, loss.bandwidth, loss.centre, basis, adjustment
    )


def _components(moves: Array) -> Array:
    """Return the principal components (row, component) of the correlations of draws (draw, row)."""
    scaled = moves / (moves.std(axis=0) * np.sqrt(len(moves)) + 1e-300)
    return scaled.T @ np.linalg.eigh(scaled @ scaled.T)[1][:, -_COMPONENTS:]


def _first_loss(
    rows: ScoredRows,
    centre: Array,
    left_out: Array,
    leverages: Array,
    basis: Array,
    pooled: Array | None,
) -> tuple[_Loss, Array]:
    """Return a first loss, and each level's rows times level (1 - level) for each parameter.

    With pooled effects, the rate follows the spread of a row's group, or of its place on a curve.
    If it followed the covariates too, it would change what each effect aims at.
    """
    residuals = rows.y - centre + left_out
    rate, information = np.empty((2, len(centre)))
    for part in rows.parts:
        level = rows.level[part[0]]
        weights = rows.weights[part]
        spread = np.ones(len(part))
        shared = orthonormal(basis[part])
        count = float(effective_number(weights))
        if pooled is not None:
            spread = losses.local_spread(residuals[part], [_components(pooled[:, part])])
        sparsity = spread * losses.sparsity(residuals[part] / spread, level, weights, count)
        sparsity = np.maximum(sparsity, 1e-3 * np.abs(residuals[part]).mean())
        terms = max(shared.shape[1], 1 if pooled is None else (leverages[part] / sparsity).sum())
        rate[part] = 1 / (sparsity * level * (1 - level))
        information[part] = count * level * (1 - level) / terms
    width = constants.LOSS_WIDTH if pooled is None else constants.POOLED_LOSS_WIDTH
    return _Loss(rate, rows.level, width / np.cbrt(information) / rate, centre), information


def _smoothing_bias(residuals: Array, bandwidth: Array) -> Array:
    """Return what smoothing the loss adds to each row's chance of being below the fit.

    That bias grows with the square of the bandwidth, so two bandwidths show it.
    """
    z = -residuals / bandwidth
    return (special.ndtr(z) - special.ndtr(z / constants.SHARP_LOSS_SHARE)) / (
        1 - constants.SHARP_LOSS_SHARE**2
    )


def _curvature(rows: ScoredRows, loss: _Loss, basis: Array) -> tuple[Array, Array]:
    """Return the curvature H along the basis, and each row's part in it.

    A little of the expected curvature is added, which keeps it invertible.
    """
    kernel = normal_density((rows.y - loss.centre) / loss.bandwidth) / loss.bandwidth
    floor = 1e-3 * loss.rate * rows.level * (1 - rows.level)
    densities = rows.weights * loss.rate * (kernel + floor)
    return basis.T * densities @ basis, densities


def _minimise(rows: ScoredRows, loss: _Loss, basis: Array, left_out: Array) -> _Loss:
    """Return the loss at its least along the basis, by Newton's method and without the priors."""
    weights = rows.weights * loss.rate
    for count in range(_NEWTON_STEPS):
        residuals = rows.y - loss.centre
        level = rows.level.copy()
        gaps = _smoothing_bias(residuals + left_out, loss.bandwidth)
        for part in rows.parts:
            level[part] += np.average(gaps[part], weights=weights[part])
        level = level.clip(rows.level / 4, (3 + rows.level) / 4)
        score = (weights * (level - special.ndtr(-residuals / loss.bandwidth))) @ basis
        step = basis @ np.linalg.solve(_curvature(rows, loss, basis)[0], score)
        before = weights @ losses.smoothed_loss(residuals, level, loss.bandwidth)
        while weights @ losses.smoothed_loss(residuals - step, level, loss.bandwidth) > before:
            step /= 2
        loss = loss._replace(level=level, centre=loss.centre + step)
        if count and np.abs(step / loss.bandwidth).max() < 0.05:
            break
    return loss


def _with_even_rate(rows: ScoredRows, loss: _Loss) -> _Loss:
    """Return the loss with one rate for all the rows of a level."""
    rate = loss.rate.copy()
    for part in rows.parts:
        rate[part] = np.exp(np.log(rate[part]).mean())
    return loss._replace(rate=rate)


def _tilted(rows: ScoredRows, loss: _Loss, basis: Array) -> _Loss:
    """Return the loss with levels, linear in the basis, that make it least at its centre."""
    weights = rows.weights * loss.rate
    below = special.ndtr((loss.centre - rows.y) / loss.bandwidth)
    level = loss.level
    for _ in range(_PASSES):
        excess = np.linalg.solve(basis.T * weights @ basis, (weights * (below - level)) @ basis)
        level = (level + basis @ excess).clip(rows.level / 10, (9 + rows.level) / 10)
    return loss._replace(level=level)


def _with_true_rate(rows: ScoredRows, loss: _Loss, left_out: Array) -> _Loss:
    """Rescale each level's rate to its loss's curvature over its score's variance."""
    z = (rows.y - loss.centre + left_out) / loss.bandwidth
    rate = loss.rate.copy()
    scores = rows.weights * (loss.level - special.ndtr(-z))
    curvatures = rows.weights * normal_density(z) / (loss.bandwidth * loss.rate)
    for part in rows.parts:
        of_part = np.zeros((len(scores), 1))
        of_part[part, 0] = scores[part] - scores[part].mean() * rows.weights[part]
        variance = max(np.sum(of_part**2), rows.variance(of_part).item())
        rate[part] *= curvatures[part].sum() / variance
    return loss._replace(rate=rate)


def _score_variance(rows: ScoredRows, loss: _Loss, basis: Array, left_out: Array | None) -> Array:
    """Return V, the covariance of the loss's score along the basis, under the sampling design.

    `left_out` is what leaving each row out adds to its residual. If None, it is found from the
    leverages along the basis.
    """
    weights = rows.weights * loss.rate
    residuals = rows.y - loss.centre
    # Effects absorb their clusters' scores.
    least = constants.LEAST_DESIGN_EFFECT if left_out is None else 1.0
    if left_out is None:
        self_influence = (basis @ np.linalg.inv(_curvature(rows, loss, basis)[0]) * basis).sum(
            axis=1
        )
        left_out = (
            weights * self_influence * (loss.level - special.ndtr(-residuals / loss.bandwidth))
        )
    residuals = residuals + left_out
    by_row = weights * (loss.level - special.ndtr(-residuals / loss.bandwidth))
    scores = basis * by_row[:, None]
    # The level was set from the same rows, which takes the smoothing's gain back from the height.
    gaps = weights * (_smoothing_bias(residuals, loss.bandwidth) + rows.level - loss.level)
    for part in rows.parts:
        scores[part] += np.outer(gaps[part], np.average(basis[part], 0, weights[part]))
    variance = rows.variance(scores)
    if size := rows.smallest_design:
        variance = _for_few_units(size, variance, scores.T @ scores, least)
    leverage = rows.weights * (basis @ np.linalg.inv(basis.T * rows.weights @ basis) * basis).sum(1)
    most = 4 * rows.level * (1 - rows.level)
    absorbed = np.minimum(constants.LOSS_OVERFIT * leverage, most) * weights**2
    return (1 + constants.LOSS_BIAS) * variance + basis.T * absorbed @ basis


def _for_few_units(size: Size, variance: Array, independent: Array, least: float) -> Array:
    """Keep V from being singular, and widen it as Student's t would a 90% interval."""
    root = matrix_power(independent, 0.5)
    inverse_root = matrix_power(independent, -0.5)
    ratios, axes = np.linalg.eigh(inverse_root @ variance @ inverse_root)
    root = root @ axes * np.sqrt(np.maximum(ratios, least))
    count = max(size.units or 0, 4.0)
    widening = (special.stdtrit(count - 1, 0.95) / special.ndtri(0.95)) ** 2
    if size.freedom is None:  # Other designs give an unbiased variance.
        widening *= count / (count - 1)
    return widening * root @ root.T


def _with_misfit(noise: Array, basis: Array, pooled: Array) -> Array:
    """Return V, widened for the bias that pooling leaves.

    Real groups and curves do not follow their prior, so pooling leaves a bias.

    It falls on the shared directions that the effects can mimic, such as the height of a curve.
    """
    overlap = basis.T @ orthonormal(_components(pooled) * pooled.std(axis=0)[:, None])
    shares = overlap @ overlap.T
    widening = matrix_power(np.eye(len(noise)) + constants.LOSS_MISFIT * shares @ shares, 0.5)
    return widening @ noise @ widening
