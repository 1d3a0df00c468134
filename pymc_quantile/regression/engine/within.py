"""Fit curves, surfaces and shrunk columns within the groups of `fe`.

The solver gets their columns c less each group's part m of them, so their effects a rest on
differences within groups alone. What it finds for a group, u, then holds m . a as well:

    (c - m) . a + u = c . a + (u - m . a).

The last bracket is the group's own effect. Plain terms get the same from hidden terms instead (see
`formulas.group_means`), as they are free at every level.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.formulas.group_means import fitted_tables


class Within(NamedTuple):
    """The `means` (group, column) of the curves' columns under each grouping of `fe`.

    `places` are the positions of each such grouping's intercepts among the effects.
    """

    means: list[Array]
    places: list[Array]

    @classmethod
    def of(cls, design: Design, curves: Array, places: list[Array], weights: Array) -> "Within":
        """Return the means of the training rows' columns `curves`.

        What the hidden terms can fit of a mean is left to them. Otherwise the groups' effects would
        have a part that those cancel, and a new group, which gets both, would vary too much.
        """
        codes = design.fixed_codes(design.frame)
        shares = weights / weights.sum()
        tables = fitted_tables(list(codes.values()), curves - shares @ curves, shares)
        for (name, of_rows), table in zip(codes.items(), tables):
            if design.means is not None:
                hidden = design.means.of_groups(name)
                roots = np.sqrt(np.bincount(of_rows, shares))[:, None]
                table -= hidden @ _least_squares(hidden * roots, table * roots)
        return cls(tables, places)

    def centred(self, curves: Array, codes: list[Array]) -> Array:
        """Return some rows' columns less their groups' means."""
        for means, of_rows in zip(self.means, codes):
            curves = curves - means[of_rows]
        return curves

    def restore(self, effects: Array) -> None:
        """Turn what the solver found for the groups into their own effects, in place.

        The last axis of `effects` has the curves' effects first.
        """
        for means, places in zip(self.means, self.places):
            effects[..., places] -= effects[..., : means.shape[1]] @ means.T.astype(effects.dtype)


def _least_squares(x: Array, y: Array) -> Array:
    """Return the coefficients of y on the columns x, which may be zero or in any units."""
    sizes = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    return np.linalg.lstsq(x / sizes, y)[0] / sizes[:, None]
