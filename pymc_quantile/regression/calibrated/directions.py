"""The directions in which many rows move `mu` together, as opposed to effects that are pooled."""

import numpy as np
import pymc as pm

from pymc_quantile.common.types import Array, Tensor
from pymc_quantile.pyramids.distributions import traces
from pymc_quantile.pyramids.distributions.graphs import random_ancestors
from pymc_quantile.regression.calibrated.rows import Rows

_MOST_DIRECTIONS = 80  # for each level; they take this many numbers a row
_SHORT = 20  # entries of a vector, for each level
_STEP = 0.1  # of a parameter's posterior sd


def shared_directions(
    model: pm.Model, mu: Tensor, sources: traces.Sources, draws: Array, rows: Rows
) -> tuple[Array, Array | None]:
    """The Jacobian (row, direction) of `mu` at a central draw, and the pooled rest of its draws.

    A vector counts as pooled if its prior is learned, if it is too long, or if another parameter
    only scales it. That parameter then gives no direction of its own.

    Pooled effects all get the design effect of the mean. So where the design ties rows together, a
    short vector whose every entry moves most rows is shared, whatever its prior.
    """
    levels = len(rows.parts)
    design = rows.smallest_design
    short = min(_SHORT, (design.units or 0) / 2) * levels if design else 0
    used, function = traces.function_of(mu, sources)
    central = ((draws - draws.mean(axis=0)) ** 2).sum(axis=1).argmin()
    point = {rv: sources[rv][central % len(sources[rv])] for rv in used}

    def at(changed: dict[Tensor, Array]) -> Array:
        with np.errstate(all="ignore"):
            return function(*(point | changed).values())

    def jacobian(rv: Tensor) -> Array:
        steps = np.diag(_STEP * sources[rv].std(axis=0).ravel()).reshape(-1, *point[rv].shape)
        return np.column_stack([at({rv: point[rv] + s}) - at({rv: point[rv] - s}) for s in steps])

    def only_scales(scale: Tensor, effects: Tensor) -> bool:
        off = {effects: 0 * point[effects]}
        change = at(off | {scale: point[scale] + sources[scale].std(axis=0)}) - at(off)
        if not np.abs(change).max() <= 1e-7 * np.abs(columns[scale]).max():
            return False
        if effects not in columns:
            return True
        span = columns[effects]
        of_scale = columns[scale].sum(axis=1)
        return (
            np.abs(span @ np.linalg.lstsq(span, of_scale)[0] - of_scale).max()
            < 1e-4 * np.abs(of_scale).max()
        )

    def is_widely_used(rv: Tensor) -> bool:
        return point[rv].size <= short and (jacobian(rv) != 0).mean(axis=0).min() > 0.5 / levels

    free = sorted((rv for rv in used if rv in model.free_RVs), key=lambda rv: point[rv].size)
    columns = {}
    room = _MOST_DIRECTIONS * levels
    for rv in free:
        is_learned = point[rv].size > levels and random_ancestors(rv.owner.inputs)
        is_usable = rv.dtype.startswith("float") and point[rv].size <= room
        if is_usable and (not is_learned or is_widely_used(rv)):
            columns[rv] = np.nan_to_num(jacobian(rv))
            room = room - point[rv].size
    pooled = set(free) - set(columns)
    needless = set()
    for effects in free[::-1]:
        if point[effects].size > max(levels, 2) and effects.dtype.startswith("float"):
            others = [
                rv for rv in columns if rv is not effects and point[rv].size < point[effects].size
            ]
            if scales := [rv for rv in others if only_scales(rv, effects)]:
                needless.update(scales)
                if not is_widely_used(effects):
                    pooled.add(effects)
    kept = [rv for rv in columns if rv not in pooled | needless]
    directions = np.hstack([np.zeros((draws.shape[1], 0)), *(columns[rv] for rv in kept)])
    if not pooled:
        return directions, None
    rest = draws - draws.mean(axis=0)
    for rv in kept:
        values = sources[rv].reshape(len(draws), -1)
        rest -= (
            (values - values.mean(axis=0))
            / (2 * _STEP * values.std(axis=0) + 1e-300)
            @ columns[rv].T
        )
    return directions, rest
