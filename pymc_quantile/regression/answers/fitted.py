"""The record of a fitted regression, from which every answer and every plot is computed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Trace, TraceGroups
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.regression.checks import adequacy
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws.law import Law
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting import labels

CHECKED_DRAWS = 40  # The fit check uses only posterior means, which so few draws give well enough.


@dataclass(eq=False)
class Fit:
    """What either method of regression found.

    Attributes
    ----------
    law
        The draws of the response's distribution at any row.
    axes
        The coordinates of the chains and of the draws.
    make_groups
        Builds the groups of the `trace`. Most users never ask for those, so they wait.
    lines
        What printing shows of the method and its assumptions.
    """

    law: Law
    axes: dict[str, Array]
    make_groups: Callable[[], TraceGroups]
    lines: dict[str, str]

    @classmethod
    def of(cls, law: Law, groups: TraceGroups, lines: dict[str, str]) -> "Fit":
        """Return the record of a fit whose trace's groups are at hand."""
        return cls(law, labels.sample_axes(groups["posterior"]), groups.copy, lines)

    @property
    def training(self) -> Training:
        """The rows that were fitted."""
        return self.law.training

    @property
    def design(self) -> Design:
        """The formula's columns, and the means to build them for new rows."""
        return self.law.training.design

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients that the user sees."""
        return self.design.shown_terms

    @property
    def draw_count(self) -> int:
        """The number of draws in all chains together."""
        return math.prod(map(len, self.axes.values()))

    @cached_property
    def trace(self) -> Trace:
        """The draws in ArviZ's container."""
        return make_idata(self.make_groups())

    @cached_property
    def finding(self) -> adequacy.Finding | None:
        """Where the rows stray most from the formula, or None if there is nowhere to look."""
        with checks.quietly():
            return adequacy.check(self.thinned(CHECKED_DRAWS).law)

    @cached_property
    def description(self) -> dict[str, str]:
        """The `lines`, with the outcome of the fit check."""
        if "fit check" in self.lines:
            return self.lines
        if self.finding is None:
            return self.lines | {"fit check": "none, as the terms leave nothing to check"}
        return self.lines | {"fit check": self.finding.line(self.design)}

    def thinned(self, most: int) -> "Fit":
        """Return the fit with about this many draws at most, taken evenly from all chains."""
        if self.draw_count <= most:
            return self
        chains = self.axes["chain"]
        draws = self.axes["draw"]
        stride = math.ceil(len(draws) / max(most // len(chains), 1))
        kept = np.arange(self.draw_count).reshape(len(chains), -1)[:, ::stride]
        axes = {"chain": chains, "draw": draws[::stride]}
        return replace(self, law=self.law.of_draws(kept), axes=axes)

    def label(self, values: Array, name: str, **last: Array | Sequence[object]) -> xr.DataArray:
        """Return flat draws as a DataArray with the dims chain and draw, and then these `last`."""
        coordinates = {dim: np.asarray(coordinate) for dim, coordinate in last.items()}
        return labels.label(values, name, self.axes | coordinates)
