"""Choose the sampled knots from which a pyramid goes on, under the substitute likelihood.

That likelihood is flat beyond the last value. So a base that is much wider than the data draws the
knots with few values beyond them far past them all, and those pull their neighbours outwards. Such
knots say less than the values alone do, and are better drawn anew, with the learned tails. Knots
that a good base or a hierarchy has made sharper are kept.
"""

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array

_FEW_BEYOND = 10  # values. A knot with more passes them all with a chance under exp(-10).
_PULLED = 0.1  # of the values' own 90% interval, which is a third of an sd
_INTERVAL = np.array([0.05, 0.95])


def held_knots(levels: Array, knots: Array, size: float) -> Array:
    """Return a mask of the knots to keep, from their draws (draw, knot) on the sample's own scale.

    There, n values alone give the knot at the level p the law Beta((n + 1) p, (n + 1) (1 - p)). The
    two 90% intervals are compared in their logits.
    """
    alone = special.betaincinv((size + 1) * levels, (size + 1) * (1 - levels), _INTERVAL[:, None])
    alone = special.logit(alone.clip(1e-15, 1 - 1e-15))
    sampled = special.logit(np.quantile(knots, _INTERVAL, axis=0))
    widths = np.ptp(alone, axis=0)
    has_few_beyond = size * np.minimum(levels, 1 - levels) < _FEW_BEYOND
    is_vague = has_few_beyond & (np.ptp(sampled, axis=0) > widths)
    outwards = np.where(levels < 0.5, alone[0] - sampled[0], sampled[1] - alone[1])
    is_pulled = outwards > _PULLED * widths

    is_held = np.ones(len(levels), dtype=bool)
    for inwards in (np.flatnonzero(levels < 0.5), np.flatnonzero(levels > 0.5)[::-1]):
        if not is_vague[inwards].any():
            continue
        count = np.flatnonzero(is_vague[inwards])[-1] + 1
        while count < len(inwards) and is_pulled[inwards[count]]:
            count += 1
        is_held[inwards[:count]] = False
    return is_held
