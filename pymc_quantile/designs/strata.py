"""The scheme of a stratified sample, or of a domain within one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_quantile.common.types import Array
from pymc_quantile.designs.schemes import GROUPS, Combined, damped


@dataclass(frozen=True, kw_only=True)
class Stratified(Combined):
    """Units that vary about their stratum's mean.

    Each row enters its own unit by its `scales`. It also enters, whole, an extra unit that holds
    the total of its stratum, and `totals` give the number of that unit.
    """

    totals: Array

    def loadings(self) -> sparse.sparray:
        rows = np.arange(len(self.codes))
        of_strata = sparse.csc_array(
            (np.ones(len(rows)), (self.totals, rows)), (self.count, len(rows))
        )
        return sparse.csc_array(super().loadings() + of_strata)

    def row_multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        return damped(rng.standard_normal((draws, self.mix.shape[0])) @ self.mix @ self.loadings())


def stratified(
    units: Array, strata: Array, counts: Array | None, peers: Array | None
) -> Stratified:
    """Return the scheme in which units vary about their stratum's mean.

    Without clusters, a row is `counts` units. `peers` are how many units each row's stratum has in
    the whole design. Those that hold none of these rows have a score of zero, so the variance is

        n / (n - 1) (sum of squares about the mean of the m present + total^2 (1 / m - 1 / n)).

    A stratum's only unit varies about zero. Many units are merged at random, with random signs.
    """
    first, units = np.unique(units, return_index=True, return_inverse=True)[1:]
    stratum_of = np.unique(strata, return_inverse=True)[1][first]
    repeats = np.ones(len(first)) if counts is None else counts[first]
    present = np.bincount(stratum_of, repeats)
    drawn = present.copy()
    if peers is not None:
        np.maximum.at(drawn, stratum_of, peers[first])
    factors = np.sqrt(np.where(drawn > 1, drawn / np.maximum(drawn - 1, 1e-300), 1))
    of_totals = np.where(drawn > 1, factors * np.sqrt(1 / present - 1 / drawn), 1)

    groups = np.arange(len(first))
    scales = factors[stratum_of] / np.sqrt(repeats)
    if len(first) > GROUPS:
        rng = np.random.default_rng(0)
        groups = rng.permutation(len(first)) % GROUPS
        scales *= rng.choice([-1, 1], len(first))
    means = sparse.csr_array((scales * repeats / present[stratum_of], (groups, stratum_of)))
    count = means.shape[0]
    mix = sparse.block_array(
        [[sparse.eye_array(count), -means], [None, sparse.diags_array(of_totals)]]
    )
    mix = mix.tocsr()[np.append(np.ones(count, bool), of_totals > 0)]
    return Stratified(
        groups[units], mix.shape[1], scales[units], mix=mix, totals=count + stratum_of[units]
    )
