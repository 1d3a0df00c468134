"""What can go wrong with independent draws: too few units under a coefficient."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.units import effective_number
from pymc_quantile.common.workers import blocks
from pymc_quantile.regression.data.training import Training

_FEW_UNITS = 4  # Resampling so few cannot show how they vary.


class Weakest(NamedTuple):
    term: str
    units: float
    kind: str

    def report(self) -> str:
        """It warns if they are too few."""
        note = f"`{self.term}` rests on about {self.units:,.0f} {self.kind}"
        if self.units < _FEW_UNITS:
            checks.warn(
                f"{note}, too few for its intervals to hold. Transform a skewed covariate, or "
                "merge rare categories."
            )
        return note


def weakest_term(training: Training) -> Weakest:
    """A unit's share in a term is its part of that term's least-squares variance."""
    scaling, design, units = training.scaling, training.design, training.units
    to_terms, weights = scaling.in_user_terms(np.eye(len(design.terms))), units.weights
    sums = np.zeros((2 if units.clusters is None else units.clusters.max() + 1, len(to_terms)))
    for rows in blocks(len(design.y), 4 * len(to_terms)):
        shares = (scaling.basis(design.x[rows]) @ to_terms) ** 2 * weights[rows, None]
        if units.clusters is None:
            sums += shares.sum(axis=0), (1 / units.counts[rows]) @ shares**2
        else:
            np.add.at(sums, units.clusters[rows], shares)
    numbers = sums[0] ** 2 / sums[1] if units.clusters is None else effective_number(sums)
    weakest, unit = numbers.argmin(), "rows" if units.clusters is None else "clusters"
    return Weakest(design.terms[weakest], float(numbers[weakest]), unit)
