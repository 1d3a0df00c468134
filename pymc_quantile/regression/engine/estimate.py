"""The effects' estimate, and the variance that it leaves in each row's fit.

A row's score is smoothed by the posterior variance of its whole fit. Terms can stand in for each
other, so that is far less than the sum of their own variances. It has three independent parts:

    the plain terms'    which is their own bandwidth
    the curves'         less what the plain terms and the groups can take over of them
    the groups'         given the others, with the degrees of freedom of all groupings together
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import matrix_power
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.system import System
from pymc_quantile.regression.engine.terms import Layout


class Estimate(NamedTuple):
    """The effects' posterior, as far as a pass needs it. `values` is (component, effect).

    The curves' part in a component has the covariance of its one of the `curve_shares` times R R',
    where R (coefficient, rank) is the `curve_root`. `of_groups` (component, group, slope, slope)
    has each grouping's part.
    """

    values: Array
    curve_root: Array
    curve_shares: Array
    of_groups: list[Array]

    @classmethod
    def of(cls, values: Array, systems: list[System]) -> "Estimate":
        """Return the estimate with these values, and the variances of each component's system."""
        of_groups = zip(*(system.variances_in_rows() for system in systems))
        return cls(values, *_curve_covariance(systems), list(map(np.stack, of_groups)))

    @classmethod
    def zero(cls, layout: Layout) -> "Estimate":
        """Return effects with one component, which are known to be zero."""
        functions = [block.places.shape for block in layout.groupings]
        of_groups = [np.zeros((1, count, width, width)) for count, width in functions]
        no_root = np.zeros((layout.terms + layout.size, 0))
        return cls(np.zeros((1, layout.size)), no_root, np.ones(1), of_groups)

    def mixed(self, mix: Array) -> "Estimate":
        """Return the same estimate in other components, which are `mix` (new, old) times these."""
        of_groups = [np.tensordot(mix**2, covariances, 1) for covariances in self.of_groups]
        return Estimate(mix @ self.values, self.curve_root, mix**2 @ self.curve_shares, of_groups)

    def means(self, part: Part) -> Array:
        """Return the sum of each row's effects, shape (row, component)."""
        return part.times(np.pad(self.values, [(0, 0), (part.x.shape[1], 0)]).T)

    def variances(self, part: Part) -> Array:
        """Return what the effects add to the variance of each row's fit, shape (row, component)."""
        spread = part.times(self.curve_root)
        variance = np.outer(np.einsum("ij,ij->i", spread, spread), self.curve_shares)
        for columns, slopes, covariances in zip(part.groups, part.columns.slopes, self.of_groups):
            for slope, entries in zip(slopes.T, np.moveaxis(covariances, -1, 0)):
                variance += slope[:, None] * (columns @ entries.reshape(len(entries), -1).T)
        return np.maximum(variance, 0)


def _curve_covariance(systems: list[System]) -> tuple[Array, Array]:
    """Return a root of the curves' part over all components, and each component's share of it.

    A share is set so that the rows' variances add up to that component's degrees of freedom.
    """
    layout = systems[0].layout
    if not layout.curve_size:
        return np.zeros((layout.terms + layout.size, 0)), np.zeros(len(systems))
    following, information = zip(*(system.curves_alone() for system in systems))
    covariances = np.array(list(map(_sandwich, systems, information)))
    total = covariances.sum(axis=0)
    try:
        root = np.linalg.cholesky(total)
    except np.linalg.LinAlgError:
        root = matrix_power(total, 0.5)

    sizes = np.maximum((covariances * information).sum(axis=(1, 2)), 0)
    shares = sizes / max((total * information[0]).sum(), sizes.max(), 1e-300)
    shared = np.vstack([following[0] @ root, root])
    return np.vstack([shared, -systems[0].profile_slopes @ shared]), shares


def _sandwich(system: System, information: Array) -> Array:
    """Return the covariance of one component's curves, given the curvature that is left to them.

    The effects' dispersions differ. They scale the sandwich's meat, as on its outside they would
    turn a direction that no row informs, and whose variance is huge, into one that the rows do
    inform.
    """
    layout = system.layout
    bread = system.inverse[layout.terms :, layout.terms :]
    scales = np.sqrt(system.dispersions[: layout.curve_size])
    meat = (information + np.diag(system.curve_penalties)) * scales * scales[:, None]
    return bread @ meat @ bread
