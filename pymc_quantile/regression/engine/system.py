"""One mode's linear system (H + P) theta = scores, for the plain terms and all the effects.

The loss is never weighted by the rows' spread, which would change its target. The spread goes into
the penalty instead. An effect whose score has the variance V and the slope H is measured with the
variance V / H^2, so a prior variance v calls for the penalty P = rate / v, where rate = V / H.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.effect_sums import Curvature
from pymc_quantile.regression.engine.groups import Crossing, GroupSystem
from pymc_quantile.regression.engine.terms import Layout


class System:
    """The system, factorised, given each effect's rate and a root of each block's prior.

    The groups are eliminated first. `links` (group effect, shared) say how far they give way when
    a shared coefficient moves, and `inverse` is the shared coefficients' part of (H + P)^-1.
    """

    def __init__(
        self,
        layout: Layout,
        curvature: Curvature,
        crossing: Crossing | None,
        rates: Array,
        roots: list[Array],
    ) -> None:
        self.layout = layout
        self.rates = rates
        self.roots = roots
        self.penalties = [
            rates[block.places[:, :1, None]] * _precision(root)
            for block, root in zip(layout.blocks, roots)
        ]
        curves = len(layout.blocks) - len(layout.groupings)
        diagonal = np.zeros(layout.shared)
        for block, penalty in zip(layout.blocks[:curves], self.penalties):
            diagonal[layout.terms + block.places[:, 0]] = penalty[:, 0, 0]
        self.groups = None
        self.links = curvature.cross
        if crossing is not None:
            blocks = list(map(np.add, curvature.within, self.penalties[curves:]))
            self.groups = GroupSystem(crossing, blocks)
            self.links = self.groups.solve(curvature.cross)
        reduced = curvature.shared + np.diag(diagonal) - curvature.cross.T @ self.links
        self.inverse = np.linalg.inv(reduced)

    def solve(self, scores: Array) -> Array:
        """Return (H + P)^-1 `scores`, which have shape (coefficient, case)."""
        of_shared, of_groups = np.split(scores, [self.layout.shared])
        shared = self.inverse @ (of_shared - self.links.T @ of_groups)
        if self.groups is None:
            return shared
        return np.vstack([shared, self.groups.solve(of_groups) - self.links @ shared])

    def pull(self, effects: Array) -> Array:
        """Return P times these effects, after a zero for each plain term."""
        pulls = np.zeros(self.layout.terms + self.layout.size)
        for block, penalty in zip(self.layout.blocks, self.penalties):
            products = np.einsum("sab,sb->sa", penalty, effects[block.places])
            pulls[self.layout.terms + block.places] = products
        return pulls

    def variances(self) -> tuple[list[Array], list[Array]]:
        """Return each block's posterior covariances (set, effect, effect).

        They are rate (H + P)^-1. The second list has the groupings' given the shared coefficients.
        """
        layout = self.layout
        diagonal = self.inverse.diagonal()[layout.terms :] * self.rates[: layout.curve_size]
        curves = [block for block in layout.blocks if block.kind != "groups"]
        marginal = [diagonal[block.places[..., None]] for block in curves]
        conditional = []
        inverses = self.groups.inverse_blocks() if self.groups else []
        for block, inverse in zip(layout.groupings, inverses):
            links = self.links[block.places - layout.curve_size]
            passed = (links.reshape(-1, layout.shared) @ self.inverse).reshape(links.shape)
            rates = self.rates[block.places[:, :1, None]]
            conditional.append(rates * inverse)
            marginal.append(rates * (inverse + np.einsum("gas,gbs->gab", passed, links)))
        return marginal, conditional


def _precision(root: Array) -> Array:
    """Return the inverse of the covariance that has this root."""
    return 1 / root**2 if len(root) == 1 else np.linalg.inv(root @ root.T)
