"""The interface that each method of regression returns: draws of the conditional distribution.

A law is described on the scale z = logit(CDF). Its quantile function is Q(z), so its density at
Q(z) is expit(z) expit(-z) / (dQ/dz).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Settings
from pymc_quantile.numerics.hypotheses import Outcome, wald
from pymc_quantile.numerics.workers import blocks
from pymc_quantile.regression.laws.censoring_limits import CensoringLimits
from pymc_quantile.regression.tables.training import Training

Combine: TypeAlias = Callable[[Array, Array, slice], Array]
"""Makes an answer (draw, row, ...) from logit(CDF) and dQ/dz at a slice of the rows."""


def log_density(z: Array, slope: Array) -> Array:
    """Return the log-density, given z = logit(CDF) and the `slope` dQ/dz there."""
    with np.errstate(divide="ignore"):
        return special.log_expit(z) + special.log_expit(-z) - np.log(slope)


class Plain(NamedTuple):
    """What is saved of a part of a result."""

    settings: Settings
    arrays: dict[str, Array]


class Linear(NamedTuple):
    """A part of some rows' quantiles that is linear in its coefficients.

    It is `columns` (row, column) times each level's coefficients. Those are `level_functions`
    (level, component) times `draws` (draw, component, column).
    """

    columns: "Array | sparse.sparray"
    draws: Array
    level_functions: Array

    def mean(self, kept: Array | slice = slice(None)) -> Array:
        """Return the part's value (row, level), averaged over the `kept` draws."""
        return self.columns @ (self.level_functions @ self.draws[kept].mean(axis=0)).T


class Law(ABC):
    """Draws of the response's distribution given the covariates, on arrays in the user's units.

    Every `frame` that its methods take comes from `Design.read`.
    """

    method: ClassVar[str]
    has_independent_draws: ClassVar[bool]
    fits_shares: ClassVar[bool]  # whether its rows fall below each quantile as often as they should
    training: Training

    @abstractmethod
    def coefficients(self, levels: Array) -> Array:
        """Return the draws of each level's coefficients, shape (draw, level, term)."""

    @abstractmethod
    def quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        """Return quantiles (draw, row, point). `levels` is a vector, or has that shape."""

    @abstractmethod
    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        """Return the mean of `quantile` over draws, shape (row, level), in bounded memory.

        A few outlying draws should not decide it.
        """

    @abstractmethod
    def evaluate(self, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
        """Return what `combine` makes of the law at y, which has shape (point,) or (row, point)."""

    @abstractmethod
    def of_draws(self, kept: Array) -> "Law":
        """Return the law with only the `kept` draws (chain, draw), numbered through all chains."""

    @abstractmethod
    def to_plain(self) -> Plain:
        """Return all that a saved file needs besides the training rows and the posterior group."""

    @property
    def has_equal_slopes(self) -> bool:
        """Whether the method assumes that slopes are the same at every level."""
        return False

    @property
    def least_level(self) -> float:
        """How far into either tail every term has enough rows for its intervals."""
        return 0.0

    def warn_of_thin_levels(self, levels: Array, is_used: Array) -> None:  # noqa: B027
        """Warn if too few rows lie beyond a level for the used terms' intervals to hold.

        A method that borrows from all levels has no such limit.
        """

    def tests(self, levels: Array, hypotheses: list[Array]) -> list[Outcome]:
        """Test that each hypothesis's sums (constraint, level, term) of coefficients are zero."""
        draws = self.coefficients(levels)
        clusters = self.training.size.units
        return [wald(draws, hypothesis, clusters) for hypothesis in hypotheses]

    def linear(self, frame: pd.DataFrame, levels: Array) -> list[Linear]:
        """Return the parts that add up to the unsorted quantiles. A new group has no effect."""
        design = self.training.design
        x = design.matrix(frame)
        columns = np.column_stack([np.ones((len(x), int(design.intercept))), x])
        return [Linear(columns, self.coefficients(levels), np.eye(len(levels)))]

    def bends(self, variable: str, levels: Array) -> Array | None:
        """Return draws (draw, level, summary) of a column's nonlinearity, zero if it is linear."""
        return None

    @property
    def cuts(self) -> Array:
        """The values at which the CDF jumps, or just before it does."""
        return np.zeros(0)

    def group_effects(self, factor: str, levels: Array) -> tuple[Array, Array]:
        """Return a factor's effects (draw, group, level, term) and sds (draw, level, term)."""
        raise ValueError(f"The fit has no groups of `{factor}`.")

    def for_scoring(self) -> "Law":
        """Return the law whose density scores the training rows."""
        return self

    def floored(self, log_densities: Array) -> Array:
        """Return pointwise log-densities (draw, row), with any floor that LOO's weights need."""
        return log_densities

    def row_levels(self) -> Array:
        """Return the posterior mean CDF at both ends of each training response, shape (row, 2)."""
        ends = np.column_stack([self.training.lower, self.training.upper])
        return self.evaluate(
            self.training.design.frame,
            ends,
            lambda z, *_: special.expit(z).mean(axis=0, keepdims=True),
        )[0]

    def censoring_limits(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return the limits (row, 1) below and above which such rows' responses are censored."""
        return self._censoring_limits.at(frame, self._medians(frame))

    @cached_property
    def _censoring_limits(self) -> CensoringLimits:
        """The censoring limits among the training rows."""
        return CensoringLimits(self.training, self._medians(self.training.design.frame))

    def _medians(self, frame: pd.DataFrame) -> Array:
        """Return the posterior mean of each row's median."""
        return self.mean_predictors(frame, np.array([0.5]))[:, 0]

    def mean_predictors(self, frame: pd.DataFrame, levels: Array) -> Array:
        """Return the posterior mean (row, level) of the linear predictor, before any sorting."""
        with checks.quietly():
            parts = self.linear(frame, levels)
        return np.sum([part.mean() for part in parts], axis=0)

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The levels beyond which the rows hold less than one observation that is not censored."""
        low = 1 / (self.training.size.effective_rows + 1)
        high = 1 - low
        is_left = np.isinf(self.training.lower)
        is_right = np.isinf(self.training.upper)
        if is_left.any() or is_right.any():
            seen = self.row_levels()[~is_left & ~is_right]
            low = max(low, seen.min()) if is_left.any() else low
            high = min(high, seen.max()) if is_right.any() else high
        return float(low), float(high)


def by_blocks_of_rows(function: Callable[[slice], Array], rows: int, cost: int) -> Array:
    """Join function(slice) along its second axis, given the `cost` in numbers of one row."""
    result = None
    for part in blocks(max(rows, 1), cost):
        block = function(part)
        if result is None:
            result = np.empty((len(block), rows, *block.shape[2:]))
        result[:, part] = block
    assert result is not None
    return result
