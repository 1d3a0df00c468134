"""The directions in which many rows move `mu` together, as opposed to effects that are pooled.

A vector of parameters counts as pooled if its prior is learned, if it is too long, or if another
parameter only scales it. That parameter then gives no direction of its own.

Pooled effects all get the design effect of the mean. So where the design ties rows together, a
short vector whose every entry moves most rows is shared, whatever its prior.
"""

import numpy as np
import pymc as pm

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import traces
from pymc_quantile.pyramids.distributions.graphs import random_ancestors
from pymc_quantile.regression.calibrated.scored_rows import ScoredRows

_MOST_DIRECTIONS = 80  # for each level; they take this many numbers a row
_SHORT = 20  # entries of a vector, for each level
_STEP = 0.1  # of a parameter's posterior sd


class _MuProbe:
    """Evaluates `mu` near the `point`, which is the pilot's most central draw."""

    def __init__(self, mu: Tensor, sources: traces.Sources, draws: Array, rows: ScoredRows) -> None:
        used, self._function = traces.function_of(mu, sources)
        central = ((draws - draws.mean(axis=0)) ** 2).sum(axis=1).argmin()
        self.point = {rv: sources[rv][central % len(sources[rv])] for rv in used}
        self.levels = len(rows.parts)
        self._sources = sources
        design = rows.smallest_design
        self._short = min(_SHORT, (design.units or 0) / 2) * self.levels if design else 0

    def _mu(self, changed: dict[Tensor, Array]) -> Array:
        """Return `mu` at the point, with these variables changed."""
        with np.errstate(all="ignore"):
            return self._function(*(self.point | changed).values())

    def size(self, rv: Tensor) -> int:
        """Return the number of entries in this variable."""
        return self.point[rv].size

    def jacobian(self, rv: Tensor) -> Array:
        """Return the change in `mu` (row, entry) across a small step in each of rv's entries."""
        centre = self.point[rv]
        steps = np.diag(_STEP * self._sources[rv].std(axis=0).ravel()).reshape(-1, *centre.shape)
        changes = [self._mu({rv: centre + step}) - self._mu({rv: centre - step}) for step in steps]
        return np.column_stack(changes)

    def is_widely_used(self, rv: Tensor) -> bool:
        """Return whether this is a short vector whose every entry moves most rows."""
        if self.size(rv) > self._short:
            return False
        return (self.jacobian(rv) != 0).mean(axis=0).min() > 0.5 / self.levels

    def only_scales(self, scale: Tensor, effects: Tensor, jacobians: dict[Tensor, Array]) -> bool:
        """Return whether the parameter `scale` does nothing to `mu` but multiply these effects."""
        without = {effects: 0 * self.point[effects]}
        larger = {scale: self.point[scale] + self._sources[scale].std(axis=0)}
        change = self._mu(without | larger) - self._mu(without)
        if not np.abs(change).max() <= 1e-7 * np.abs(jacobians[scale]).max():
            return False
        if effects not in jacobians:
            return True
        span = jacobians[effects]
        of_scale = jacobians[scale].sum(axis=1)
        unexplained = span @ np.linalg.lstsq(span, of_scale)[0] - of_scale
        return np.abs(unexplained).max() < 1e-4 * np.abs(of_scale).max()


def shared_directions(
    model: pm.Model, mu: Tensor, sources: traces.Sources, draws: Array, rows: ScoredRows
) -> tuple[Array, Array | None]:
    """Return the shared directions (row, direction) of `mu`, and the pooled rest of its `draws`.

    The directions are its Jacobian at a central draw. The rest is None if nothing is pooled.
    """
    probe = _MuProbe(mu, sources, draws, rows)
    free = sorted((rv for rv in probe.point if rv in model.free_RVs), key=probe.size)
    jacobians = _candidates(probe, free)
    scaled_effects, scales = _scaled_effects(probe, free, jacobians)
    pooled = (set(free) - set(jacobians)) | scaled_effects
    shared = [rv for rv in jacobians if rv not in pooled | scales]
    directions = np.hstack([np.zeros((draws.shape[1], 0)), *(jacobians[rv] for rv in shared)])
    if not pooled:
        return directions, None
    rest = draws - draws.mean(axis=0)
    for rv in shared:
        values = sources[rv].reshape(len(draws), -1)
        steps = (values - values.mean(axis=0)) / (2 * _STEP * values.std(axis=0) + 1e-300)
        rest -= steps @ jacobians[rv].T
    return directions, rest


def _candidates(probe: _MuProbe, free: list[Tensor]) -> dict[Tensor, Array]:
    """Return the Jacobians of the variables that may be shared, for as many as there is room."""
    jacobians = {}
    spare = _MOST_DIRECTIONS * probe.levels
    for rv in free:
        is_learned = probe.size(rv) > probe.levels and random_ancestors(rv.owner.inputs)
        is_usable = rv.dtype.startswith("float") and probe.size(rv) <= spare
        if is_usable and (not is_learned or probe.is_widely_used(rv)):
            jacobians[rv] = np.nan_to_num(probe.jacobian(rv))
            spare -= probe.size(rv)
    return jacobians


def _scaled_effects(
    probe: _MuProbe, free: list[Tensor], jacobians: dict[Tensor, Array]
) -> tuple[set[Tensor], set[Tensor]]:
    """Return the effects that are pooled in a non-centred form, and all the scales of effects."""
    pooled = set()
    all_scales = set()
    for effects in free[::-1]:
        if probe.size(effects) > max(probe.levels, 2) and effects.dtype.startswith("float"):
            shorter = [rv for rv in jacobians if probe.size(rv) < probe.size(effects)]
            if scales := [rv for rv in shorter if probe.only_scales(rv, effects, jacobians)]:
                all_scales.update(scales)
                if not probe.is_widely_used(effects):
                    pooled.add(effects)
    return pooled, all_scales
