"""What people ask of a fitted regression: effects, populations, centiles, tests, groups and curves."""

import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_quantile.common import checks, labels
from pymc_quantile.common.hypotheses import Outcome, wald
from pymc_quantile.common.inference_data import make_idata
from pymc_quantile.common.types import Array, Column, Levels, Table
from pymc_quantile.common.units import ROWS_BEYOND
from pymc_quantile.regression.answers import Answers
from pymc_quantile.regression.averaging import effects
from pymc_quantile.regression.averaging.marginal import marginal_draws
from pymc_quantile.regression.averaging.rows import Population, require_covariate
from pymc_quantile.regression.data.new_groups import TYPICAL
from pymc_quantile.results.posterior import QuantilePosterior

_MOST_CENTILES, _FEWEST_DRAWS = 6 * 10**6, 20  # Draws are thinned to keep within the first.
_TESTED_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_CURVE_POINTS = 100


class Questions(Answers):
    """More of `QuantileRegression`."""

    def effect(
        self,
        variable: str,
        levels: Levels | None = None,
        *,
        values: Sequence[object] | None = None,
        data: Table | None = None,
    ) -> xr.DataArray:
        """The average change in each conditional quantile, with dims (chain, draw, level).

        It goes through all the terms that the `variable` enters. It compares two `values`, or a
        binary variable's own two. For any other number it is the slope, per unit. With more values
        or categories, each is compared with the first, on a last dim `contrast`. The average is
        over the training rows, or over `data` for a subgroup.
        """
        design, law = self.training.design, self._fit
        require_covariate(design, variable)
        if variable in design.only_groups:
            raise ValueError(f"`{variable}` labels groups. For their effects, use `group_effects`.")
        rows, compared = (
            Population.of(self.training, data),
            effects.compared_values(design, variable, values),
        )
        own = self._levels(levels, False)
        changes = (
            [effects.slope(law, rows, variable, own)]
            if compared is None
            else effects.between(law, rows, variable, compared, own)
        )
        moved = np.any([parts[0].columns.any(axis=0) for parts in changes], axis=0)
        law.warn_of_thin_levels(
            own[(own >= self.reach[0]) & (own <= self.reach[1])],
            moved & np.isin(self.terms, design.terms_of(variable)),
        )
        draws = np.stack([effects.average(parts, rows) for parts in changes], axis=-1)
        if compared is None or len(compared) == 2:
            return self._label(draws, "effect", level=own)
        return self._label(draws, "effect", level=own, contrast=effects.contrast_names(compared))

    def marginal(
        self, values: Mapping[str, Any] | None = None, *, data: Table | None = None
    ) -> QuantilePosterior:
        """The response's distribution over the training rows or `data`, with these covariates set.

        Draw s comes from the fit's draw s, so results of one fit can be subtracted or compared.
        """
        if values is not None and not isinstance(values, Mapping):
            raise TypeError('`values` must be a dict, as in {"treated": 1}. Pass rows as `data=`.')
        rows = Population.of(self.training, data)
        frame, shape = rows.with_values(values or {}), tuple(map(len, self._axes.values()))
        draws = marginal_draws(self._fit, rows, frame, shape)
        knots = labels.label(draws.knots, "q", self._axes | {"level": draws.levels})
        shown = {k: v if np.ndim(v) == 0 else "..." for k, v in (values or {}).items()}
        description = {
            "distribution": f"of {self.training.design.response} over {len(frame):,} rows"
            + (f", with {shown}" if shown else ""),
            "from": self._lines["formula"],
        }
        least = ROWS_BEYOND / self.training.size.effective_rows
        pairing = str(
            zlib.crc32(self._fit.coefficients(np.array([0.5])).astype(np.float32).tobytes())
        )
        return QuantilePosterior(
            make_idata({"posterior": knots.to_dataset()}),
            draws,
            self._axes,
            description,
            reach=self.reach,
            sound=(least, 1 - least),
            pairing=pairing,
        )

    def centile(self, data: Table | None = None, *, z_score: bool = False) -> xr.DataArray:
        """The level at which each row's own response lies, with dims (chain, draw, obs).

        `data` must hold the response too. A value on a heap gets the middle of the heap's levels.
        With `z_score`, levels become standard normal scores. Many rows get only some of the draws.
        """
        design, (frame, index) = self.training.design, self._rows(data)
        y = (
            design.y
            if data is None
            else design.response_of(design.conform(data, design.response_columns))
        )
        law, axes = self._thinned(max(_MOST_CENTILES // max(len(y), 1), _FEWEST_DRAWS))
        ends = np.column_stack([np.nextafter(y, -np.inf), y] if len(law.cuts) else [y])
        values = law.evaluate(frame, ends, lambda z, *_: special.expit(z).mean(axis=-1))
        means = values.mean(axis=0)
        expected = len(y) * (self.reach[0] + 1 - self.reach[1])
        if 2 * expected + 3 * expected**0.5 < (
            beyond := np.sum((means < self.reach[0]) | (means > self.reach[1]))
        ):
            checks.warn(
                f"{beyond:,} of the rows lie beyond the levels {self.reach[0]:.3g} to {self.reach[1]:.3g} "
                "that the data can tell. Their centiles are extrapolated from an assumed tail."
            )
        if z_score:
            values = special.ndtri(values.clip(1e-15, 1 - 1e-15, out=values), out=values)
        return labels.label(
            values, "z_score" if z_score else "centile", axes | {"obs": np.asarray(index)}
        )

    def test(self, terms: str | Sequence[str], levels: Levels | None = None) -> pd.DataFrame:
        """Test that these terms, or all of a variable's, are zero, as a nested `anova` does.

        There is a row for each level, and if there are several a last row "(any)", which asks
        whether the terms matter at any of them.
        """
        design, chosen, names = (
            self.training.design,
            list[str](),
            [terms] if isinstance(terms, str) else list(terms),
        )
        for name in names:
            is_variable = name in design.columns and name not in design.only_groups
            of_factor = [t for t in self.terms if name in (t, re.sub(r"\[[^][]*\]", "", t))]
            if not (is_variable or of_factor or name in design.curves):
                raise ValueError(
                    f"{name!r} is neither a covariate nor a term. The terms are {self.terms}."
                )
            chosen += design.terms_of(name) if is_variable else of_factor
        own = np.unique(checks.as_levels(_TESTED_LEVELS if levels is None else levels))
        chosen = list(dict.fromkeys(chosen))
        self._levels(own, np.isin(self.terms, chosen))
        bends = [found for name in names if (found := self._fit.bends(name, own)) is not None]
        if not chosen and not bends:
            raise ValueError(
                f"{names} enter no term that all rows share, so there is nothing to test."
            )

        def outcome(at: Array) -> Outcome:
            if not bends:
                return self._fit.tests(own[at], [self._hypothesis(np.eye(len(at)), chosen)])[0]
            plain = self._fit.coefficients(own)[..., np.isin(self.terms, chosen)]
            draws = np.concatenate([plain, *bends], axis=-1)[:, at]
            return wald(
                draws, np.eye(draws[0].size).reshape(-1, *draws.shape[1:]), self.training.size.units
            )

        sets: dict[object, Array] = {float(level): np.array([k]) for k, level in enumerate(own)}
        if len(own) > 1:
            sets["(any)"] = np.arange(len(own))
        return pd.DataFrame(map(outcome, sets.values()), pd.Index(list(sets), name="level"))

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
        own, terms = (
            self._levels(levels, False),
            ["Intercept" if t == "1" else t for t in design.varying[factor]],
        )
        values = self._fit.group_effects(factor, own)[0]
        return self._label(
            values, "effect", group=design.factors[factor].tolist(), level=own, term=terms
        )

    def curve(
        self, x: str, levels: Levels | None = None, *, values: Column | None = None
    ) -> xr.DataArray:
        """How each quantile changes along the column `x`, about its mean over the training rows.

        The dims are (chain, draw, level, x), at the given `values` or across the column's range.
        Under `s(x, by=g)`, a dim `by` comes before `level`. Other columns are held as in
        `plot_quantiles`, which matters only if they interact with `x`.
        """
        design, own = self.training.design, self._levels(levels, False)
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
        held, curves = self._held() | dict.fromkeys(design.only_groups, TYPICAL), []
        for kind in kinds:
            table = pd.DataFrame(held | dict.fromkeys(by[:1], kind) | {x: np.append(grid, usual)})
            parts = self._fit.linear(design.read(table), own)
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
        return self._label(found, "curve", **({"by": kinds} if by else {}), level=own, x=grid)

    def _held(self) -> dict[str, object]:
        """Each covariate's median, or commonest value."""
        design = self.training.design
        return {
            str(name): own.mode()[0]
            if design.is_categorical(str(name))
            else own.quantile(0.5, interpolation="nearest")
            for name, own in design.frame[design.columns].items()
        }
