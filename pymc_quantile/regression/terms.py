"""A fitted regression's groups and curves, one term at a time."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common import checks, spelling
from pymc_quantile.common.types import Column, Levels
from pymc_quantile.regression.answers import Answers
from pymc_quantile.regression.averaging.rows import require_covariate
from pymc_quantile.regression.laws.new_groups import TYPICAL

_CURVE_POINTS = 100


class Terms(Answers):
    """The methods of `QuantileRegression` that show one grouping or one curve."""

    def group_effects(
        self, factor: str | None = None, levels: Levels | None = None
    ) -> xr.DataArray:
        """How far each group's coefficients lie from the common ones.

        The dims are (chain, draw, group, level, term). `factor` is the column after the bar.
        """
        design = self.training.design
        if not design.factors:
            raise ValueError("The formula has no groups. Add a term such as (1 | column).")
        factor = next(iter(design.factors)) if factor is None else factor
        checks.require_choice(factor, "factor", tuple(design.factors))
        asked = self._levels(levels, False)
        terms = ["Intercept" if t == "1" else t for t in design.varying[factor]]
        order = spelling.natural_order(design.factors[factor].tolist())
        values = self._fit.group_effects(factor, asked)[0][:, order]
        groups = design.factors[factor][order].tolist()
        return self._label(values, "effect", group=groups, level=asked, term=terms)

    def curve(
        self, x: str, levels: Levels | None = None, *, values: Column | None = None
    ) -> xr.DataArray:
        """How each quantile changes along the column `x`, about its mean over the training rows.

        The dims are (chain, draw, level, x), at the given `values` or across the column's range.
        Under `s(x, by=g)`, a dim `by` comes before `level`. Other columns are held as in
        `plot_quantiles`, which matters only if they interact with `x`.
        """
        design = self.training.design
        asked = self._levels(levels, False)
        require_covariate(design, x)
        if design.is_categorical(x) or x in design.only_groups:
            raise ValueError(f"`{x}` holds categories, so it has no curve. Use `effect`.")
        seen = design.frame[x].to_numpy()
        grid = (
            np.linspace(seen.min(), seen.max(), _CURVE_POINTS)
            if values is None
            else checks.as_numbers(np.atleast_1d(values), "values")
        )
        usual = np.quantile(seen, (np.arange(50) + 0.5) / 50, method="inverted_cdf")
        by = [
            c
            for s in design.smooths
            if x in s.x.columns and s.by and design.curves[s.code.name].transform.categories
            for c in s.by.columns
        ]
        kinds = pd.Categorical(design.frame[by[0]]).categories.tolist() if by else [None]
        held = self._held() | dict.fromkeys(design.only_groups, TYPICAL)
        curves = []
        for kind in kinds:
            table = pd.DataFrame(held | dict.fromkeys(by[:1], kind) | {x: np.append(grid, usual)})
            parts = self._fit.linear(design.read(table), asked)
            curves.append(
                sum(
                    p.shapes
                    @ (p.columns @ p.draws.reshape(-1, p.draws.shape[-1]).T).T.reshape(
                        *p.draws.shape[:2], -1
                    )
                    for p in parts
                )
            )
        found = np.stack(curves, axis=1)
        found = found[..., : len(grid)] - found[..., len(grid) :].mean(axis=(1, 3), keepdims=True)
        return self._label(found, "curve", **({"by": kinds} if by else {}), level=asked, x=grid)

    def _held(self) -> dict[str, object]:
        """Each covariate's median, or commonest value."""
        design = self.training.design
        return {
            str(name): column.mode()[0]
            if design.is_categorical(str(name))
            else column.quantile(0.5, interpolation="nearest")
            for name, column in design.frame[design.columns].items()
        }
