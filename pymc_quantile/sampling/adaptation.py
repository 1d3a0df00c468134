"""Tuning rules. None reads the clock, so a seed fixes the result."""

import math

import numpy as np

from pymc_quantile.core.types import Array, Tensor
from pymc_quantile.sampling.evaluator import Point

FIRST_ROUNDS = 4
_TARGET_AUTOCORRELATION_TIME = 1.8


def is_window_end(draw: int) -> bool:
    """Whether to retune after this many tuning draws."""
    return draw in (10, 25, 50) or draw % 100 == 0


def autocorrelation_time(draws: Array) -> float:
    """Of the slowest column, by the decay of its first lags. Cheap, and steady on 100 draws."""
    centred = draws - draws.mean(axis=0)
    variance = (centred**2).sum(axis=0)
    if not variance.all():
        return np.inf
    rates = [
        np.clip((centred[lag:] * centred[:-lag]).sum(axis=0) / variance - noise, 0, 1) ** (1 / lag)
        for lag, noise in ((1, 0.0), (3, 2.5 / math.sqrt(len(draws))))
    ]
    rate = min(np.max(rates), 0.99)
    return (1 + rate) / (1 - rate)


def retuned_rounds(rounds: int, draws: Array, limit: int) -> int:
    """The number of rounds a draw that would make successive draws nearly independent."""
    factor = autocorrelation_time(draws) / _TARGET_AUTOCORRELATION_TIME
    return int(np.clip(round(rounds * min(factor, 3.0)), FIRST_ROUNDS, limit))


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

    def position(self, point: Point) -> Array:
        """The variables as one vector."""
        return np.concatenate([point[name].ravel() for name in self.shapes])

    def propose(self, point: Point, rng: np.random.Generator) -> Point:
        """A copy of the point with the variables moved. Jumps keep clear of zero length."""
        normal = rng.standard_normal(self.size)
        self.direction = normal / math.sqrt(normal @ normal)
        jump = self.root @ self.direction * (1 + 0.3 * rng.standard_normal())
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
            stretch = math.sqrt(1 + gain * (chance - 0.27)) - 1
            self.root += stretch * np.outer(self.root @ self.direction, self.direction)
        return rng.random() < chance
