"""Fit curves, surfaces and shrunk columns within the groups of `fe`.

The solver gets their columns c less each group's part m of them, so their effects a rest on
differences within groups alone. What it finds for a group, u, then holds m . a as well:

    (c - m) . a + u = c . a + (u - m . a).

The last bracket is the group's own effect, and it is what the prior pools. That prior shrinks u and
never a. Plain terms get the same from hidden terms instead (see `formulas.group_means`), as they
are free at every level.
"""

from typing import NamedTuple

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.group_means import fitted_tables


class Within(NamedTuple):
    """The `means` (group, column) of the curves' columns under each grouping of `fe`.

    `places` are the positions of each such grouping's intercepts among the effects.
    """

    means: list[Array]
    places: list[Array]

    @classmethod
    def of(cls, curves: Array, codes: list[Array], places: list[Array], weights: Array) -> "Within":
        """Return the means of these columns, whose rows are in the groups with these `codes`."""
        shares = weights / weights.sum()
        return cls(fitted_tables(codes, curves - shares @ curves, shares), places)

    def centred(self, curves: Array, codes: list[Array]) -> Array:
        """Return some rows' columns less their groups' means."""
        for means, of_rows in zip(self.means, codes):
            curves = curves - means[of_rows]
        return curves

    def own_effects(self, effects: Array) -> Array:
        """Return what the solver found, with the groups' own effects in place of their u.

        The last axis of `effects` has the curves' effects first.
        """
        own = effects.copy() if self.means else effects
        for means, places in zip(self.means, self.places):
            own[..., places] -= effects[..., : means.shape[1]] @ means.T.astype(effects.dtype)
        return own
