"""Keep fits of different data apart, though their seeds be equal.

Draws from the same random numbers move in step, so their difference would hide most of its
uncertainty. The seed is therefore mixed with a fingerprint of the sample, which does not change
with its order or its units, with how repeats are counted, or with its outermost values.
"""

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Seed
from pymc_quantile.samples.sample import Bins


def mixed_seed(seed: Seed, bins: Bins) -> int:
    """Return a seed that depends on the user's `seed` and on this sample."""
    shares = bins.weight.cumsum() / bins.weight.sum()
    places = np.searchsorted(shares, [0.2501, 0.3801, 0.5101, 0.6401, 0.7501])
    values = bins.low[places] - bins.low[places[0]]
    marks = np.append(1e3 * values / (values[-1] or 1), 1e4 * shares[places])
    words = (marks + 0.318).astype(int).tolist()  # Round numbers stay clear of a boundary.
    drawn = int(checks.as_generator(seed).integers(2**62))
    return int(np.random.default_rng([drawn, *words]).integers(2**30))


def seed_from_draws(draws: Array) -> Array:
    """Return a seed for what is drawn beside a chain. The user's seed fixed the chain's `draws`."""
    return draws[:3].astype(np.float64).round(6).ravel().view(np.uint64)
