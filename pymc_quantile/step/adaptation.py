"""Tuning rules. None reads the clock, so a seed fixes the result."""

import math

import numpy as np

from pymc_quantile.common.jit import kernel
from pymc_quantile.common.types import Array, Tensor
from pymc_quantile.step.evaluator import Point

_TARGET_AUTOCORRELATION = 0.35


def is_window_end(draw: int) -> bool:
    """Whether to retune after this many tuning draws."""
    return draw in (10, 25, 50) or draw % 100 == 0


def thinning_needed(draws: Array) -> float:
    """How many of these draws must pass before the slowest column is nearly independent."""
    centred = draws - draws.mean(axis=0)
    variance = (centred**2).sum(axis=0)
    if not variance.all():
        return np.inf
    # A slow mode under fast noise shows only at longer lags, which count if they are beyond chance.
    rate = 1e-9
    for lag, chance in ((1, 0.0), (3, 2.0), (9, 3.0)):
        correlation = ((centred[lag:] * centred[:-lag]).sum(axis=0) / variance).max()
        rate = max(rate, max(correlation - chance / math.sqrt(len(draws)), 0) ** (1 / lag))
    return math.log(_TARGET_AUTOCORRELATION) / math.log(min(rate, 0.999))


@kernel
def _jump(root: Array, noise: Array, direction: Array) -> Array:
    """Set `direction` from all but the last normal; that one varies the length around one."""
    direction[:] = noise[:-1] / math.sqrt((noise[:-1] ** 2).sum())
    return root @ direction * (1 + 0.3 * noise[-1])


@kernel
def _stretch(root: Array, direction: Array, factor: float) -> None:
    root += (factor - 1) * np.outer(root @ direction, direction)


class BlockWalk:
    """A random walk on several variables at once, shaped by Vihola's (2012) robust adaptation.

    The rule uses acceptance alone, so it learns the shape of whichever conditional the move is on.
    """

    def __init__(self, variables: list[Tensor], point: Point) -> None:
        self.shapes = {variable.name: point[variable.name].shape for variable in variables}
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.size = sum(sizes)
        self.slices = [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes))]
        self.reset()

    def reset(self) -> None:
        """Forget all tuning."""
        self.root = np.eye(self.size) * 0.1
        self.updates = 0
        self.direction = np.zeros(self.size)

    def propose(self, point: Point, rng: np.random.Generator) -> Point:
        """A copy of the point with the variables moved. Jumps keep clear of zero length."""
        jump = _jump(self.root, rng.standard_normal(self.size + 1), self.direction)
        proposal = dict(point)
        for (name, shape), part in zip(self.shapes.items(), self.slices):
            value = point[name]
            proposal[name] = np.asarray(value + jump[part].reshape(shape), dtype=value.dtype)
        return proposal

    def decide(self, log_ratio: float, tune: bool, rng: np.random.Generator) -> bool:
        """Accept or reject the last proposal, and learn from it while tuning."""
        chance = math.exp(min(log_ratio, 0.0)) if log_ratio > -np.inf else 0.0
        if tune:
            self.updates += 1
            gain = min(1.0, 2 * (self.updates / self.size) ** -0.55)
            _stretch(self.root, self.direction, math.sqrt(1 + gain * (chance - 0.27)))
        return rng.random() < chance
