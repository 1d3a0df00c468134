"""A covariate's average effect on each conditional quantile."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.averaging.rows import Population
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws.law import Law, Linear

_STEP = 1e-5  # of a covariate's sd, for a derivative
_UNSTEADY = 1.1  # times the mean slope that a step four times as long gives


def compared_values(
    design: Design, variable: str, values: Sequence[object] | None
) -> list[object] | None:
    """The reference first. None stands for a unit of a number."""
    if values is not None:
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) < 2:
            raise ValueError(f"`values` must be two or more values of `{variable}`, as in (0, 1).")
        return list(values)
    seen = pd.Categorical(design.frame[variable]).remove_unused_categories().categories.tolist()
    return seen if design.is_categorical(variable) or len(seen) == 2 else None


def contrast_names(values: list[object]) -> list[str]:
    return [f"{frames.text_of(value)} - {frames.text_of(values[0])}" for value in values[1:]]


def between(
    law: Law, rows: Population, variable: str, values: list[object], levels: Array
) -> list[list[Linear]]:
    """The change from the first value to each of the others."""
    first, *others = (law.linear(rows.with_values({variable: value}), levels) for value in values)
    return [_difference(first, other, np.ones(len(rows.frame))) for other in others]


def slope(law: Law, rows: Population, variable: str, levels: Array) -> list[Linear]:
    """The derivative, from a step upwards. A term with a jump has none."""
    x = rows.frame[variable].to_numpy()
    design = law.training.design
    spread = law.training.design.frame[variable].std()
    if (step := design.step_in(variable)) is not None:
        raise ValueError(
            f"`{step}` is a step, so a unit of `{variable}` has no one effect. Compare two of its "
            "values, as in values=(10, 20)."
        )
    steps = np.maximum(
        _STEP * np.minimum(np.where(x, np.abs(x), spread), spread), 64 * np.spacing(np.abs(x))
    )

    def at(values: Array) -> list[Linear]:
        return law.linear(
            design.in_groups_of(rows.with_values({variable: values}), rows.frame), levels
        )

    here = at(x)
    near, far = (_difference(here, at(x + k * steps), (x + k * steps) - x) for k in (1, 4))
    sizes = [rows.weights @ np.abs(parts[0].columns) for parts in (near, far)]
    if np.any(sizes[0] > _UNSTEADY * sizes[1] + 1e-3 * sizes[0].max()):
        raise ValueError(
            f"A term's slope in `{variable}` is infinite at some rows, as a root's is at zero, so "
            "it has no average. Compare two of its values, as in values=(1, 2)."
        )
    return near


def _difference(before: list[Linear], after: list[Linear], steps: Array) -> list[Linear]:
    return [
        new._replace(columns=(new.columns - old.columns) * (1 / steps[:, None]))
        for old, new in zip(before, after)
    ]


def average(parts: list[Linear], rows: Population) -> Array:
    """Shape (draw, level). It varies with the coefficients, and with the rows that were drawn."""
    draws = sum(part.draws @ (rows.weights @ part.columns) @ part.shapes.T for part in parts)
    assert isinstance(draws, np.ndarray)

    def at_rows(kept: slice) -> Array:
        """Return the mean of these draws of each row's change, shape (row, level)."""
        changes = [part.columns @ (part.shapes @ part.draws[kept].mean(axis=0)).T for part in parts]
        return np.sum(changes, axis=0)

    versions = [slice(k, k + 1) for k in range(min(rows.posterior_draws, len(draws)))]
    changes = [at_rows(kept) for kept in versions or [slice(None)]]
    if np.all(np.ptp(changes[0], axis=0) <= 1e-6 * draws.std(axis=0)):
        return draws
    sums = np.array([rows.loadings @ change for change in changes])
    return draws + rows.noise(sums, rows.weights @ changes, len(draws))
