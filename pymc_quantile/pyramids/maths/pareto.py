"""A generalised Pareto posterior for the upper tail of a sample.

Beyond a threshold t that has the mass p above it, the quantile with the mass m above it is

    t + scale ((p / m)^shape - 1) / shape.

No threshold is right, so a third of the draws come from each of three. They leave about sqrt(n)
values above them, and so move outwards as the sample grows. Each posterior is found on a grid.

A point mass, a second mode and an outlier would each pass for a very heavy tail. So a threshold
moves past the first two, and the last counts as the value below it.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.samples.sample import Bins

_FEWEST_BEYOND = 3  # values above a threshold
_SHAPES = (-1.0, 2.5)
_POINTS = 24  # on each side of the grid
_NEGLIGIBLE = 10.0  # below the greatest log-density
_PRIOR_FREEDOM = 6.0
_HEAVIEST_FINITE = 0.8  # shape, where the values are too near for a tail without a mean
_LAST_FINITE = 0.9  # Shapes near 1 have means so large that one draw would swamp the rest.
# With less of a threshold's posterior beyond that shape, the mean is taken to exist. This is 5% of
# all three thresholds' draws, and fewer infinite ones could not enter a 90% interval.
_LEAST_INFINITE_SHARE = 0.15


class Pareto(NamedTuple):
    """Draws of a tail. Each field has the shape (draw, 1)."""

    threshold: Array
    mass: Array
    scale: Array
    shape: Array

    def quantile(self, masses: Array) -> Array:
        """Return the values (draw, point) that have these masses above them."""
        growth = np.expm1(self.shape * np.log(self.mass / masses)) / self.shape
        return self.threshold + self.scale * growth

    def scale_at(self, value: float) -> Array:
        """Return the scale of the excess over this value."""
        return np.maximum(self.scale + self.shape * (value - self.threshold), 1e-3 * self.scale)

    def take(self, draws: Array) -> "Pareto":
        """Return the tail in these draws alone."""
        return Pareto(*(field[draws] for field in self))


def fit_pareto(
    bins: Bins, efficiency: float, count: int, rng: np.random.Generator
) -> Pareto | None:
    """Return `count` draws, or None if the values are too few or too tied to show a tail.

    The `bins` add up to the effective number of values. In the tail, the effective sample size is
    their number times the `efficiency`.
    """
    size = bins.weight.sum()
    above = bins.weight[::-1].cumsum()[::-1]
    wanted = np.sqrt(size / efficiency) * constants.TAIL_VALUES * np.array([0.5, 1, 2])
    # A threshold lies in the gap below one of these bins, and has two distinct values above it.
    firsts = np.searchsorted(-above, -wanted.clip(_FEWEST_BEYOND, size / 2), "right") - 1
    if len(above) < 3 or (firsts.min() < 1 and above[1] < _FEWEST_BEYOND):
        return None
    firsts = firsts.clip(1, len(above) - 2)  # The least value may be a point mass of nearly all.
    firsts = np.array([_past_any_point_mass(bins, _past_any_gap(bins, first)) for first in firsts])
    median = bins.low[np.searchsorted(bins.weight.cumsum(), size / 2)]
    parts = []
    for first, draws in zip(firsts, np.array_split(np.arange(count), len(firsts))):
        threshold = (bins.high[first - 1] + bins.low[first]) / 2
        excesses = (bins.low[first:] + bins.high[first:]) / 2 - threshold
        excesses = _without_outliers(excesses, bins.weight[first:])
        weights = efficiency * bins.weight[first:]
        heaviest = _heaviest_shape(excesses, weights, threshold - median)
        scale, shape = _draw(excesses, weights, heaviest, len(draws), rng)
        mass = rng.beta(
            efficiency * above[first] + 0.5, efficiency * (size - above[first]) + 0.5, len(draws)
        )
        parts.append([np.full(len(draws), threshold), mass, scale, shape])
    return Pareto(*np.hstack(parts)[:, rng.permutation(count), None])


def _past_any_point_mass(bins: Bins, first: int) -> int:
    """Return the first bin to fit, which lies past any large point mass among the later ones.

    A point mass just above the threshold, such as a top code that a few values escape, would make
    the scale tiny and the shape huge.
    """
    later = Bins(*(field[first:] for field in bins))
    largest = int(later.tied.argmax())
    is_large = later.is_point_mass(*constants.TAIL_POINT_MASS)[largest]
    stands_out = later.tied[largest] >= constants.TAIL_POINT_MASS_RATIO * np.sort(later.tied)[-2]
    beyond = later.weight[largest + 1 :]
    has_room = len(beyond) >= 2 and beyond.sum() >= _FEWEST_BEYOND
    return first + largest + 1 if is_large and stands_out and has_room else first


def _past_any_gap(bins: Bins, first: int) -> int:
    """Return the first bin to fit, which is the middle one of any mode that a gap sets apart.

    In a Pareto tail, a gap is seldom wider than the lower half of the values beyond it.
    """
    above = bins.weight[::-1].cumsum()[::-1]
    starts = np.arange(first, len(above) - _FEWEST_BEYOND)
    starts = starts[above[starts] >= constants.TAIL_MODE_VALUES]
    middles = np.searchsorted(-above, -above[starts] / 2).clip(starts + 2, len(above) - 2)
    gaps = bins.low[starts] - bins.high[starts - 1]
    is_apart = gaps > constants.TAIL_MODE_GAP * (bins.high[middles] - bins.low[starts])
    return int(middles[is_apart].max(initial=first))


def _without_outliers(excesses: Array, weights: Array) -> Array:
    """Return rising excesses with any few that lie far beyond the rest put down among those."""
    above = weights[::-1].cumsum()[::-1]
    is_few = (above < constants.TAIL_MODE_VALUES) & (above < weights.sum() / 2)
    is_outlier = is_few[1:] & (excesses[1:] > constants.TAIL_OUTLIER * excesses[:-1])
    return excesses.clip(max=excesses[is_outlier.argmax()]) if is_outlier.any() else excesses


def _heaviest_shape(excesses: Array, weights: Array, height: float) -> float:
    """Return the greatest shape to allow, for a threshold at this `height` above the median.

    Point masses and near ties can suggest any shape. A tail without a mean must also have far
    values, as Hill's estimate shows: the mean log of the values' heights over the threshold's.
    """
    if height <= 0:
        return _SHAPES[1]
    hill = np.average(np.log1p(excesses / height), weights=weights)
    has_far_values = hill * (1 + 2 / np.sqrt(weights.sum())) > _LAST_FINITE
    return _SHAPES[1] if has_far_values else _HEAVIEST_FINITE


def _draw(
    excesses: Array, weights: Array, heaviest: float, count: int, rng: np.random.Generator
) -> Array:
    """Return draws of the scale and the shape. The grid closes in until it resolves them."""
    middle = np.searchsorted(weights.cumsum(), 0.4999 * weights.sum())  # Rounding breaks no tie.
    unit = excesses[middle] or excesses[-1]
    box = np.array([np.log([0.1, 10]), [_SHAPES[0], heaviest]])
    for _ in range(6):
        cell = np.ptp(box, axis=1, keepdims=True) / _POINTS
        axes = box[:, :1] + cell * (np.arange(_POINTS) + 0.5)
        points = np.reshape(np.meshgrid(*axes), (2, -1))
        logs = _log_posterior(points[0], points[1], excesses / unit, weights)
        likely = points[:, logs > logs.max() - _NEGLIGIBLE]
        closer = np.column_stack([likely.min(axis=1), likely.max(axis=1)]) + cell * [-1, 1]
        if np.all(np.ptp(closer, axis=1) > 0.6 * np.ptp(box, axis=1)):
            break
        box = closer.clip(np.array([[-30], [_SHAPES[0]]]), np.array([[30], [heaviest]]))
    chances = np.exp(logs - logs.max())
    is_heavy = points[1] + cell[1] / 2 > _LAST_FINITE
    if chances[is_heavy].sum() < _LEAST_INFINITE_SHARE * chances.sum():
        chances[is_heavy] = 0
    chosen = rng.choice(len(chances), count, p=chances / chances.sum())
    log_scale, shape = points[:, chosen] + cell * rng.uniform(-0.5, 0.5, (2, count))
    return np.array([unit * np.exp(log_scale), shape])


def _log_posterior(log_scale: Array, shape: Array, excesses: Array, weights: Array) -> Array:
    """Return the log-posterior of the excesses' scale and shape, up to a constant.

    The prior is flat in the log of the scale, and Student's t in the shape.
    """
    shape = np.where(shape == 0, 1e-9, shape)
    terms = np.outer(shape * np.exp(-log_scale), excesses)
    log_terms = np.log1p(terms.clip(1e-12 - 1)) @ weights
    logs = -weights.sum() * log_scale - (1 + 1 / shape) * log_terms
    z = (shape - constants.TAIL_SHAPE) / constants.TAIL_SHAPE_SD
    logs -= (_PRIOR_FREEDOM + 1) / 2 * np.log1p(z**2 / _PRIOR_FREEDOM)
    return np.where(terms[:, -1] > -1, logs, -np.inf)
