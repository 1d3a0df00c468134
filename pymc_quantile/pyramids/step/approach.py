"""Bring each group's base to that group's own values, in the first draws of tuning.

The substitute likelihood is flat wherever all of a group's values lie in one end cell. A group far
from the others would never be found by a walk that starts among them. So for a few draws each
pyramid's score gains a penalty on that distance, which no later draw has.
"""

from collections.abc import Callable

import numpy as np

from pymc_quantile.common.types import Array

# A walk that forgets its history grows by 5% a step on a slope, so these cross any distance.
DRAWS = 40
ROUNDS = 8
_QUARTILES = np.array([0.25, 0.75])
_STRONGEST = 30  # per spread. That beats a prior, unless its scale is far smaller.


def penalty_on_bases(
    rows: list[Array], count: int, quantiles_of: Callable[[Array], Array]
) -> Callable[[], Array]:
    """Return a function that scores `count` bases on how near their quartiles are to their rows'.

    The `rows` are values, weights and pyramids. `quantiles_of` gives the present bases' quantiles
    at a table of levels (pyramid, level).
    """
    values, weights, index = (column.ravel() for column in np.broadcast_arrays(*rows))
    counted = np.flatnonzero((weights > 0) & np.isfinite(values))
    counted = counted[np.argsort(index[counted], kind="stable")]
    sizes = np.bincount(index[counted], minlength=count)
    quartiles = np.zeros((count, 2))
    strengths = np.zeros(count)
    for pyramid, own in enumerate(np.split(counted, sizes.cumsum()[:-1])):
        if len(own):
            quartiles[pyramid] = np.quantile(
                values[own], _QUARTILES, weights=weights[own], method="inverted_cdf"
            )
            strengths[pyramid] = min(weights[own].sum(), _STRONGEST)
    spreads = np.ptp(quartiles, axis=1)
    strengths /= np.median(spreads[spreads > 0]) if spreads.any() else np.inf
    levels = np.tile(_QUARTILES, (count, 1))
    return lambda: -strengths * np.abs(quantiles_of(levels) - quartiles).sum(axis=1)
