"""What people ask of a fitted regression: effects, populations, centiles and tests."""

import zlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Levels, Table
from pymc_quantile.designs.size import ROWS_BEYOND
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.numerics.hypotheses import Outcome, wald
from pymc_quantile.regression.answers import Groups
from pymc_quantile.regression.averaging import effects
from pymc_quantile.regression.averaging.rows import Population, require_covariate, sampled_as
from pymc_quantile.regression.scoring import score_table
from pymc_quantile.regression.terms import Terms
from pymc_quantile.reporting import labels

if TYPE_CHECKING:
    from pymc_quantile.pyramids.results.posterior import QuantilePosterior

_MOST_CENTILES = 6 * 10**6  # Draws are thinned to keep draws times rows within this.
_FEWEST_DRAWS = 20
_MIXED_COST = 20  # times fewer draws are kept for the whole population's centiles
_TESTED_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)


class Questions(Terms):
    """The methods of `QuantileRegression` that average over rows, score them, or test terms."""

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
        design = self.training.design
        law = self._fit
        require_covariate(design, variable)
        if variable in design.only_groups:
            raise ValueError(f"`{variable}` labels groups. For their effects, use `group_effects`.")
        rows = Population.of(self.training, data)
        compared = effects.compared_values(design, variable, values)
        asked = self._levels(levels, False)
        changes = (
            [effects.slope(law, rows, variable, asked)]
            if compared is None
            else effects.between(law, rows, variable, compared, asked)
        )
        moved = np.any([parts[0].columns.any(axis=0) for parts in changes], axis=0)
        self._warn_of_thin_levels(
            asked, moved[: len(self.terms)] & np.isin(self.terms, design.terms_of(variable))
        )
        draws = np.stack([effects.average(parts, rows) for parts in changes], axis=-1)
        if compared is None or len(compared) == 2:
            return self._label(draws, "effect", level=asked)
        return self._label(draws, "effect", level=asked, contrast=effects.contrast_names(compared))

    def marginal(
        self, values: Mapping[str, Any] | None = None, *, data: Table | None = None
    ) -> "QuantilePosterior":
        """The response's distribution over the training rows or `data`, with these covariates set.

        Draw s comes from the fit's draw s, so results of one fit can be subtracted or compared.
        """
        # These load much of SciPy, which a plain fit should not wait for.
        from pymc_quantile.pyramids.results.posterior import QuantilePosterior
        from pymc_quantile.regression.averaging.marginal import marginal_draws

        if values is not None and not isinstance(values, Mapping):
            raise TypeError('`values` must be a dict, as in {"treated": 1}. Pass rows as `data=`.')
        rows = Population.of(self.training, data)
        frame = rows.with_values(values or {})
        shape = tuple(map(len, self._axes.values()))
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

    def _responses(self, data: Table | None) -> Array:
        design = self.training.design
        if data is None:
            return design.y
        return design.response_of(design.conform(data, design.response_columns))

    def centile(
        self, data: Table | None = None, *, z_score: bool = False, groups: Groups = "own"
    ) -> xr.DataArray:
        """The level at which each row's own response lies, with dims (chain, draw, obs).

        `data` must hold the response too. A value on a heap gets the middle of the heap's levels.
        With `z_score`, levels become standard normal scores. Many rows get only some of the draws.
        """
        frame, index = self._rows(data, groups)
        y = self._responses(data)
        most = _MOST_CENTILES // (_MIXED_COST if self._mixes(groups) else 1)
        law, axes = self._thinned(max(most // max(len(y), 1), _FEWEST_DRAWS))
        ends = np.column_stack([np.nextafter(y, -np.inf), y] if len(law.cuts) else [y])
        values = self._evaluate(
            law, frame, ends, lambda z, *_: special.expit(z).mean(axis=-1), groups
        )
        means = values.mean(axis=0)
        expected = len(y) * (self.reach[0] + 1 - self.reach[1])
        if 2 * expected + 3 * expected**0.5 < (
            beyond := np.sum((means < self.reach[0]) | (means > self.reach[1]))
        ):
            checks.warn(
                f"{beyond:,} of the rows lie beyond the levels {self.reach[0]:.3g} to "
                f"{self.reach[1]:.3g} that the data can tell. Their centiles are extrapolated from "
                "an assumed tail."
            )
        if z_score:
            values = special.ndtri(values.clip(1e-15, 1 - 1e-15, out=values), out=values)
        return labels.label(
            values, "z_score" if z_score else "centile", axes | {"obs": np.asarray(index)}
        )

    def score(
        self, data: Table, levels: Levels | None = None, *, groups: Groups = "own"
    ) -> pd.DataFrame:
        """How well the fit predicts these rows, which must hold the response: a row for each level.

        `loss` is the mean check loss of `predict`, and `se` its standard error. `share_below`
        should be near the level. `skill` is the share of the loss of the training responses' own
        quantile that the covariates save. Rows keep their sampling design, as in `effect`.
        """
        if self.training.sides.any():
            raise ValueError(
                "The fit has censored rows, which have no check loss. Compare fits by `loo`."
            )
        predicted = self.predict(data, levels, groups=groups)
        units, is_kept = sampled_as(self.training, data, np.ones(len(predicted), bool))
        y = self._responses(data)[is_kept]
        asked = predicted.columns.to_numpy()
        return score_table(self.training, y, predicted.to_numpy()[is_kept], asked, units)

    def test(self, terms: str | Sequence[str], levels: Levels | None = None) -> pd.DataFrame:
        """Test that these terms, or all of a variable's, are zero, as a nested `anova` does.

        There is a row for each level, and if there are several a last row "(any)", which asks
        whether the terms matter at any of them.
        """
        design = self.training.design
        chosen = list[str]()
        names = [terms] if isinstance(terms, str) else list(terms)
        for name in names:
            if name in design.shrunk_columns:
                raise ValueError(
                    f"`{name}` is shrunk, so it has no test. Write it outside shrink()."
                )
            is_variable = name in design.columns and name not in design.only_groups
            if not (is_variable or self._terms_named(name) or name in design.curves):
                raise ValueError(
                    f"{name!r} is neither a covariate nor a term. The terms are {self.terms}."
                )
            chosen += self._terms_named(name)
        asked = np.unique(checks.as_levels(_TESTED_LEVELS if levels is None else levels))
        chosen = list(dict.fromkeys(chosen))
        self._levels(asked, np.isin(self.terms, chosen))
        bends = [found for name in names if (found := self._fit.bends(name, asked)) is not None]
        if not chosen and not bends:
            raise ValueError(
                f"{names} enter no term that all rows share, so there is nothing to test."
            )
        is_chosen = np.isin(design.terms, chosen)
        parts = [self._fit.coefficients(asked)[..., is_chosen], *bends] if bends else []

        def outcome(at: Array) -> Outcome:
            if not bends:
                return self._fit.tests(asked[at], [self._hypothesis(np.eye(len(at)), chosen)])[0]
            if len(at) > 1:  # A curve's levels share their prior, which would dilute a joint test.
                least = min((outcome(np.array([k])) for k in at), key=lambda found: found.p_value)
                return least._replace(p_value=min(1.0, len(at) * least.p_value))
            draws = np.concatenate([part[:, at] for part in parts], axis=-1)
            return wald(
                draws, np.eye(draws[0].size).reshape(-1, *draws.shape[1:]), self.training.size.units
            )

        sets: dict[object, Array] = {float(level): np.array([k]) for k, level in enumerate(asked)}
        if len(asked) > 1:
            sets["(any)"] = np.arange(len(asked))
        return pd.DataFrame(map(outcome, sets.values()), pd.Index(list(sets), name="level"))
