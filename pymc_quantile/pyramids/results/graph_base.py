"""Evaluate a base that has no SciPy twin."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.distributions import base as bases


@dataclass
class GraphBase:
    """A base with no SciPy twin, evaluated a draw at a time through its PyMC graph."""

    recipe: bases.BaseRecipe
    types: list[pt.TensorType]
    inputs: list[Array]  # each with a first axis of draws, or of length one
    shape: tuple[int, ...]  # of the observations
    functions: dict[str, Callable[..., Array]] = field(default_factory=dict)
    kept: slice | Array = field(default_factory=lambda: slice(None))  # the rows to return

    def _kept_rows(self) -> Array:
        """Return the flat positions of the rows to return."""
        return np.arange(math.prod(self.shape))[self.kept]

    def _evaluate(self, name: str, x: Array) -> Array:
        """Return the function of `bases` with this name at x, compiling it on first use."""
        if name not in self.functions:
            inputs = [kind() for kind in self.types]
            points = pt.tensor(shape=(None, *self.shape))
            output = getattr(bases, name)(self.recipe.build(inputs), points)
            function = compile_graph([points, *inputs], output, on_unused_input="ignore")
            self.functions[name] = function
        x = x.reshape((1,) * (3 - x.ndim) + x.shape)
        if x.shape[1] > 1 and len(self._kept_rows()) == 1:  # All of x is for that one row.
            return self._evaluate(name, x.reshape(len(x), 1, -1)).reshape(-1, *x.shape[1:])
        draws = max(map(len, [x, *self.inputs]))
        kept_points = x
        x = np.broadcast_to(x[:, :1], (draws, math.prod(self.shape), x.shape[-1])).copy()
        x[:, self.kept] = kept_points
        values = []
        for draw in range(draws):
            inputs = [by_draw[draw % len(by_draw)] for by_draw in self.inputs]
            values.append(self.functions[name](x[draw].T.reshape(-1, *self.shape), *inputs))
        return np.reshape(values, (draws, x.shape[-1], -1)).swapaxes(1, 2)[:, self.kept]

    def cdf(self, x: Array) -> Array:
        return self._evaluate("cdf", x)

    def pdf(self, x: Array) -> Array:
        return np.exp(self._evaluate("logp", x))

    def ppf(self, u: Array) -> Array:
        return self._evaluate("icdf", u)

    def of_rows(self, rows: Array) -> "GraphBase":
        return replace(self, kept=self._kept_rows()[rows])
