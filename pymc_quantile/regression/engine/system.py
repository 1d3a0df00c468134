"""One component's linear system (H + P) theta = scores, for the plain terms and all the effects.

The loss is never weighted by the rows' spread, which would change its target. The spread goes into
the penalty instead. An effect whose score has the variance V and the slope H is measured with the
variance V / H^2, so a prior variance v calls for the penalty P = dispersion / v, where the
dispersion is V / H.
"""

from functools import cached_property

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.effect_sums import Curvature
from pymc_quantile.regression.engine.groups import Crossing, GroupSystem
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.engine.variances import Prior

# Of a group's curvature. Groupings stand in for each other and for the intercept, so with less,
# rounding would decide between them.
_LEAST_PENALTY = 1e-8


class System:
    """One component's system, factorised, given each effect's dispersion and each block's prior.

    The groups are profiled out first. `profile_slopes` (group effect, shared) say how far their
    effects fall when a shared coefficient rises, and `inverse` is the shared coefficients' part of
    (H + P)^-1.
    """

    def __init__(
        self,
        layout: Layout,
        curvature: Curvature,
        crossing: Crossing | None,
        dispersions: Array,
        priors: list[Prior],
    ) -> None:
        self.layout = layout
        self.dispersions = dispersions
        self.priors = priors
        self.penalties = [
            dispersions[block.places[:, :1, None]] * weights[:, None, None] * _precision(root)
            for block, (root, weights) in zip(layout.blocks, priors)
        ]
        curves = len(layout.blocks) - len(layout.groupings)
        self.group_penalties = self.penalties[curves:]
        for penalty, within in zip(self.group_penalties, curvature.within):
            penalty += _LEAST_PENALTY * within
        diagonal = np.zeros(layout.shared)
        for block, penalty in zip(layout.blocks[:curves], self.penalties):
            diagonal[layout.terms + block.places[:, 0]] = penalty[:, 0, 0]
        self.curve_penalties = diagonal[layout.terms :]
        self.groups = None
        self.profile_slopes = curvature.cross
        if crossing is not None:
            blocks = list(map(np.add, curvature.within, self.group_penalties))
            self.groups = GroupSystem(crossing, blocks)
            self.profile_slopes = self.groups.solve(curvature.cross)
        self._within = curvature.within
        self._reduced = curvature.shared - curvature.cross.T @ self.profile_slopes
        self.inverse = np.linalg.inv(self._reduced + np.diag(diagonal))

    def solve(self, scores: Array) -> Array:
        """Return (H + P)^-1 `scores`, which have shape (coefficient, case)."""
        of_shared, of_groups = np.split(scores, [self.layout.shared])
        shared = self.inverse @ (of_shared - self.profile_slopes.T @ of_groups)
        if self.groups is None:
            return shared
        return np.vstack([shared, self.groups.solve(of_groups) - self.profile_slopes @ shared])

    def penalty_gradient(self, effects: Array) -> Array:
        """Return the penalty's gradient at these effects, after a zero for each plain term.

        It is P times them, or under `fe` times the groups' own (see `within`).
        """
        effects = self.layout.within.own_effects(effects)
        gradient = np.zeros(self.layout.terms + self.layout.size)
        for block, penalty in zip(self.layout.blocks, self.penalties):
            products = np.einsum("sab,sb->sa", penalty, effects[block.places])
            gradient[self.layout.terms + block.places] = products
        return gradient

    @cached_property
    def _group_inverses(self) -> list[Array]:
        """Each grouping's diagonal blocks of F^-1, where F is the groups' own part of H + P."""
        return self.groups.inverse_blocks() if self.groups else []

    def variances(self) -> list[Array]:
        """Return each block's posterior covariances (set, effect, effect), dispersion / (H + P)."""
        layout = self.layout
        diagonal = self.inverse.diagonal()[layout.terms :] * self.dispersions[: layout.curve_size]
        curves = [block for block in layout.blocks if block.kind != "groups"]
        variances = [diagonal[block.places[..., None]] for block in curves]
        for block, inverse in zip(layout.groupings, self._group_inverses):
            profile_slopes = self.profile_slopes[block.places - layout.curve_size]
            passed = (profile_slopes.reshape(-1, layout.shared) @ self.inverse).reshape(
                profile_slopes.shape
            )
            dispersions = self.dispersions[block.places[:, :1, None]]
            variances.append(
                dispersions * (inverse + np.einsum("gas,gbs->gab", passed, profile_slopes))
            )
        return variances

    def variances_in_rows(self) -> list[Array]:
        """Return, for each grouping, the covariances (group, slope, slope) that its rows inherit.

        With one grouping they are dispersion F^-1. Several can stand in for each other. So each
        group's covariance is that given all other effects, scaled to the degrees of freedom tr(I -
        F^-1 P) that it has beside them.
        """
        groupings = self.layout.groupings
        variances = []
        for block, within, penalty, inverse in zip(
            groupings, self._within, self.group_penalties, self._group_inverses
        ):
            if len(groupings) > 1:
                alone = np.linalg.inv(within + penalty)
                freedom = np.einsum("gab,gba->g", alone, within)
                taken = np.einsum("gab,gba->g", inverse - alone, penalty)
                kept = np.clip(1 - taken / np.maximum(freedom, 1e-300), 0, 1)
                inverse = alone * kept[:, None, None]
            variances.append(self.dispersions[block.places[:, :1, None]] * inverse)
        return variances

    def data_shares(self) -> list[Array]:
        """Return, for each grouping, how far each effect (group, slope) rests on its own rows.

        That share is H / (H + P).
        """
        return [
            np.einsum("gaa->ga", within) / np.einsum("gaa->ga", within + penalty)
            for within, penalty in zip(self._within, self.group_penalties)
        ]

    def curves_alone(self) -> tuple[Array, Array]:
        """Return how the plain terms follow the curves' effects, and the curvature left to those.

        The shapes are (term, effect) and (effect, effect). The groups are profiled out of both.
        """
        terms = self.layout.terms
        reduced = self._reduced
        following = -np.linalg.solve(reduced[:terms, :terms], reduced[:terms, terms:])
        return following, reduced[terms:, terms:] + reduced[terms:, :terms] @ following


def _precision(root: Array) -> Array:
    """Return the inverse of the covariance that has this root."""
    return 1 / root**2 if len(root) == 1 else np.linalg.inv(root @ root.T)
