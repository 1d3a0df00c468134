"""A covariate's average effect on each conditional quantile.

A level's quantile is linear in the columns of the design, so the effect is the coefficients times
the mean change in those columns:

    effect(level) = mean over rows of (columns after - columns before) . beta(level).

It varies with the draws of beta, and also with the sample of rows that the mean is taken over.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_quantile.common import dates
from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.regression.averaging.rows import Population
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws.law import Law, Linear

_STEP = 1e-5  # of a covariate's sd, for a derivative
_MOST_UNFITTED = 0.1  # of a shrunk variable
_DIVERGING = 1.1  # times the mean slope that a step four times as long gives


def compared_values(
    design: Design, variable: str, values: Sequence[object] | None
) -> list[object] | None:
    """Return the values to compare, with the reference first, or None for a slope per unit."""
    if values is not None:
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) < 2:
            raise ValueError(f"`values` must be two or more values of `{variable}`, as in (0, 1).")
        return list(values)
    if dates.is_dated(design.frame[variable]):
        raise ValueError(f"`{variable}` holds dates, which have no unit. Give `values` to compare.")
    seen = pd.Categorical(design.frame[variable]).remove_unused_categories().categories.tolist()
    return seen if design.is_categorical(variable) or len(seen) == 2 else None


def contrast_names(values: list[object]) -> list[str]:
    """Return a label such as "b - a" for each value after the first."""
    return [f"{frames.text_of(value)} - {frames.text_of(values[0])}" for value in values[1:]]


def between(
    law: Law, rows: Population, variable: str, values: list[object], levels: Array
) -> list[list[Linear]]:
    """Return the change in the rows' quantiles from the first value to each of the others."""
    first, *others = (law.linear(rows.with_values({variable: value}), levels) for value in values)
    return [_difference(first, other, np.ones(len(rows.frame))) for other in others]


def slope(law: Law, rows: Population, variable: str, levels: Array) -> list[Linear]:
    """Return the derivative of the rows' quantiles in a variable, from a small step upwards."""
    x = rows.frame[variable].to_numpy()
    design = law.training.design
    spread = design.frame[variable].std()
    if (step := design.step_in(variable)) is not None:
        raise ValueError(
            f"`{step}` is a step, so a unit of `{variable}` has no one effect. Compare two of its "
            "values, as in values=(10, 20)."
        )
    scales = np.minimum(np.where(x, np.abs(x), spread), spread)
    steps = np.maximum(_STEP * scales, 64 * np.spacing(np.abs(x)))

    def at(values: Array) -> list[Linear]:
        moved = rows.with_values({variable: values})
        return law.linear(design.in_groups_of(moved, rows.frame), levels)

    here = at(x)
    near, far = (_difference(here, at(x + k * steps), (x + k * steps) - x) for k in (1, 4))
    near_sizes = rows.weights @ np.abs(near[0].columns)
    far_sizes = rows.weights @ np.abs(far[0].columns)
    if np.any(near_sizes > _DIVERGING * far_sizes + 1e-3 * near_sizes.max()):
        raise ValueError(
            f"A term's slope in `{variable}` is infinite at some rows, as a root's is at zero, so "
            "it has no average. Compare two of its values, as in values=(1, 2)."
        )
    return near


def _difference(before: list[Linear], after: list[Linear], steps: Array) -> list[Linear]:
    """Return the parts of (after - before) / steps, where each row has its own step."""
    return [
        new._replace(columns=(new.columns - old.columns) * (1 / steps[:, None]))
        for old, new in zip(before, after)
    ]


def average(parts: list[Linear], rows: Population) -> Array:
    """Return the draws (draw, level) of a change's mean over the rows, with sampling noise."""
    draws = sum(
        part.draws @ (rows.weights @ part.columns) @ part.level_functions.T for part in parts
    )
    assert isinstance(draws, np.ndarray)

    def at_rows(kept: slice) -> Array:
        """Return the mean of these draws of each row's change, shape (row, level)."""
        return np.sum([part.mean(kept) for part in parts], axis=0)

    versions = [slice(k, k + 1) for k in range(min(rows.posterior_draws, len(draws)))]
    changes = [at_rows(kept) for kept in versions or [slice(None)]]
    if np.all(np.ptp(changes[0], axis=0) <= 1e-6 * draws.std(axis=0)):
        return draws
    sums = np.array([rows.loadings @ change for change in changes])
    return draws + rows.noise(sums, rows.weights @ changes, len(draws))


def warn_if_unfitted(
    design: Design, rows: Population, variable: str, values: list[object] | None
) -> None:
    """Warn if much of a shrunk variable lies outside the principal components that were fitted."""
    if variable not in design.shrunk_columns:
        return
    if values is None:
        values = list(np.quantile(design.frame[variable], [0, 1]))
    before, after = (rows.with_values({variable: value})[:1] for value in values[:2])
    for name, remainder in design.remainders.items():
        components = design.curves[name]
        changes = (evaluate(after) - evaluate(before) for evaluate in (components, remainder))
        if (share := components.transform.unfitted_share(*changes)) > _MOST_UNFITTED:
            warn(
                f"{share:.0%} of `{variable}` lies outside the principal components that shrink() "
                "could fit. That part of its effect has only its prior, which is centred on zero. "
                "For its own effect, write it outside shrink()."
            )
