"""A generalised Pareto posterior for the upper tail of a sample.

Beyond a threshold t that has the mass p above it, the quantile with the mass m above it is

    t + scale ((p / m)^shape - 1) / shape.

No threshold is right, so a third of the draws come from each of three. They leave about sqrt(n)
values above them, and so move outwards as the sample grows. Each posterior is found on a grid.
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
_LAST_FINITE = 0.9  # Shapes near 1 have means so large that one draw would swamp the rest.
# With less of a threshold's posterior beyond that shape, the mean is taken to exist. This is 5% of
# all three thresholds' draws, and fewer infinite ones could not reach a 90% interval.
_DOUBT = 0.15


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
        """Return these draws."""
        return Pareto(*(field[draws] for field in self))


def fit_pareto(bins: Bins, worth: float, count: int, rng: np.random.Generator) -> Pareto | None:
    """Return `count` draws, or None if the values are too few or too tied to show a tail.

    The `bins` add up to the effective number of values. In the tail, each is `worth` this share of
    an independent one.
    """
    size = bins.weight.sum()
    above = bins.weight[::-1].cumsum()[::-1]
    wanted = np.sqrt(size / worth) * constants.TAIL_VALUES * np.array([0.5, 1, 2])
    # A threshold lies in the gap below one of these bins, and has two distinct values above it.
    firsts = np.searchsorted(-above, -wanted.clip(_FEWEST_BEYOND, size / 2), "right") - 1
    firsts = np.minimum(firsts, len(above) - 2)
    if firsts.min() < 1:
        return None
    parts = []
    for first, draws in zip(firsts, np.array_split(np.arange(count), len(firsts))):
        threshold = (bins.high[first - 1] + bins.low[first]) / 2
        excesses = (bins.low[first:] + bins.high[first:]) / 2 - threshold
        scale, shape = _draw(excesses, worth * bins.weight[first:], len(draws), rng)
        mass = rng.beta(worth * above[first] + 0.5, worth * (size - above[first]) + 0.5, len(draws))
        parts.append([np.full(len(draws), threshold), mass, scale, shape])
    return Pareto(*np.hstack(parts)[:, rng.permutation(count), None])


def _draw(excesses: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return draws of the scale and the shape. The grid closes in until it resolves them."""
    unit = excesses[np.searchsorted(weights.cumsum(), weights.sum() / 2)]
    box = np.array([np.log([0.1, 10]), _SHAPES])
    for _ in range(6):
        cell = np.ptp(box, axis=1, keepdims=True) / _POINTS
        axes = box[:, :1] + cell * (np.arange(_POINTS) + 0.5)
        points = np.reshape(np.meshgrid(*axes), (2, -1))
        logs = _log_posterior(points[0], points[1], excesses / unit, weights)
        likely = points[:, logs > logs.max() - _NEGLIGIBLE]
        closer = np.column_stack([likely.min(axis=1), likely.max(axis=1)]) + cell * [-1, 1]
        if np.all(np.ptp(closer, axis=1) > 0.6 * np.ptp(box, axis=1)):
            break
        box = np.maximum(closer, np.array([[-30], [_SHAPES[0]]]))
    chances = np.exp(logs - logs.max())
    is_heavy = points[1] + cell[1] / 2 > _LAST_FINITE
    if chances[is_heavy].sum() < _DOUBT * chances.sum():
        chances[is_heavy] = 0
    chosen = rng.choice(len(chances), count, p=chances / chances.sum())
    log_scale, shape = points[:, chosen] + cell * rng.uniform(-0.5, 0.5, (2, count))
    return np.array([unit * np.exp(log_scale), shape])


def _log_posterior(log_scale: Array, shape: Array, excesses: Array, weights: Array) -> Array:
    """The prior is flat in the log of the scale, and Student's t in the shape."""
    shape = np.where(shape == 0, 1e-9, shape)
    terms = np.outer(shape * np.exp(-log_scale), excesses)
    logs = -weights.sum() * log_scale - (1 + 1 / shape) * (
        np.log1p(terms.clip(1e-12 - 1)) @ weights
    )
    z = (shape - constants.TAIL_SHAPE) / constants.TAIL_SHAPE_SD
    logs -= (_PRIOR_FREEDOM + 1) / 2 * np.log1p(z**2 / _PRIOR_FREEDOM)
    return np.where(terms[:, -1] > -1, logs, -np.inf)
