"""Weighted least squares with normal priors, for several responses that share their columns.

Each row is in one group of the largest grouping, so that grouping's part of the normal equations is
block diagonal, and is eliminated group by group. All other columns form one dense border. The cost
is then linear in the number of groups. Arrays have the responses on their first axis.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.common.matrices import dense
from pymc_quantile.common.types import Array
from pymc_quantile.common.workers import blocks
from pymc_quantile.regression.mixed.layout import Columns, Layout, indicators

_MOST_BORDER = 3000


class Posterior(NamedTuple):
    """The border's covariance; each group's given the border; and how each follows the border."""

    border: Array  # (response, column, column)
    inner: Array  # (response, group, slope, slope)
    links: Array  # (response, group, slope, column)


class System:
    """Coefficients are the plain terms', and then all the effects in the layout's order."""

    def __init__(self, layout: Layout, columns: Columns) -> None:
        self.layout, self.terms = layout, columns.x.shape[1]
        parts = [
            indicators(c, z, len(b.places))
            for c, z, b in zip(columns.codes, columns.slopes, layout.groupings)
        ]
        self.border = np.hstack([columns.x, columns.curves])
        self._codes, self._slopes = np.zeros(len(columns.x), int), np.zeros((len(columns.x), 0))
        self._inner, self._groups = np.zeros((1, 0), int), sparse.csr_array(self._slopes)
        self._largest = None
        if parts:
            k = int(np.argmax([part.shape[1] for part in parts]))
            self._codes, self._slopes, self._groups = (
                columns.codes[k],
                columns.slopes[k],
                parts.pop(k),
            )
            self._largest = layout.groupings[k]
            self._inner = self.terms + self._largest.places
        if parts:
            self.border = sparse.hstack([self.border, *parts], "csr")
        self.size = self.terms + layout.size
        self._outer = np.setdiff1d(np.arange(self.size), self._inner)
        if len(self._outer) > _MOST_BORDER:
            raise ValueError(
                f"Besides its largest grouping, the formula has {len(self._outer):,} effects, and "
                f"the limit is {_MOST_BORDER:,}. Drop a grouping, or merge its smallest groups."
            )

    def weigh(self, weights: Array) -> None:
        """Form the products of the columns under these weights."""
        self.weights, (count, width) = weights, self._inner.shape
        weighted = sparse.diags_array(weights) @ self.border
        self.gram = dense(self.border.T @ weighted)
        self._cross = dense(self._groups.T @ weighted).reshape(count, width, len(self.gram))
        self._own = (self._groups.T @ (self._slopes * weights[:, None])).reshape(
            count, width, width
        )

    def precisions(self, covariances: list[Array]) -> tuple[Array, Array]:
        """The prior's, for the border and for one group, from each block's covariance."""
        count, width = len(covariances[0]), self._inner.shape[1]
        border, inner = np.zeros((count, *self.gram.shape)), np.zeros((count, width, width))
        for block, covariance in zip(self.layout.blocks, covariances):
            if block is self._largest:
                inner = np.linalg.inv(covariance)
            else:
                at = np.searchsorted(self._outer, self.terms + block.places)
                border[:, at[:, :, None], at[:, None]] = np.linalg.inv(covariance)[:, None]
        return border, inner

    def posterior(self, covariances: list[Array]) -> Posterior:
        of_border, of_group = self.precisions(covariances)
        inner = self._own + of_group[:, None]
        inner = 1 / inner if inner.shape[-1] == 1 else np.linalg.inv(inner)
        links = inner @ self._cross
        taken = _flat(self._cross).T @ _flat(links)
        return Posterior(np.linalg.inv(self.gram + of_border - taken), inner, links)

    def mean(self, posterior: Posterior, responses: Array) -> Array:
        """Shape (response, coefficient), from `responses` of shape (row, response)."""
        weighted = responses * self.weights[:, None]
        of_groups = (self._groups.T @ weighted).T.reshape(responses.shape[1], *self._inner.shape, 1)
        pulls = (self.border.T @ weighted).T[..., None] - _flat(posterior.links).mT @ _flat(
            of_groups
        )
        return self.joined(posterior, posterior.border @ pulls, posterior.inner @ of_groups)[..., 0]

    def joined(self, posterior: Posterior, border: Array, inner: Array) -> Array:
        """Shape (response, coefficient, case), from the border and the groups' own parts."""
        result = np.empty((len(border), self.size, border.shape[-1]))
        result[:, self._outer] = border
        result[:, self._inner.ravel()] = _flat(inner) - _flat(posterior.links) @ border
        return result

    def fitted(self, coefficients: Array) -> Array:
        """Shape (row, response)."""
        inner = coefficients[:, self._inner.ravel()].T
        return self.border @ coefficients[:, self._outer].T + self._groups @ inner

    def block_variances(self, posterior: Posterior) -> list[Array]:
        """Each block's posterior covariance (response, width, width), summed over its sets."""
        found = []
        for block in self.layout.blocks:
            if block is self._largest:
                found.append(self._of_groups(posterior)[0].sum(axis=1))
            else:
                at = np.searchsorted(self._outer, self.terms + block.places)
                found.append(posterior.border[:, at[:, :, None], at[:, None]].sum(axis=1))
        return found

    def _of_groups(self, posterior: Posterior) -> tuple[Array, Array]:
        """Each group's covariance, and minus its covariance with the border."""
        shared = (_flat(posterior.links) @ posterior.border).reshape(posterior.links.shape)
        return posterior.inner + np.einsum("kgac,kgbc->kgab", shared, posterior.links), shared

    def row_variances(self, posterior: Posterior) -> Array:
        """Of the `fitted` values."""
        result = np.empty((len(self._codes), len(posterior.border)))
        for k, (border, own, shared) in enumerate(
            zip(posterior.border, *self._of_groups(posterior))
        ):
            for rows in blocks(len(result), len(border)):
                d, z, codes = self.border[rows], self._slopes[rows], self._codes[rows]
                pulls = d @ border
                if z.size:
                    pulls -= 2 * np.einsum("ia,iac->ic", z, shared[codes])
                result[rows, k] = np.einsum("ic,ic->i", dense(d), pulls) + np.einsum(
                    "ia,iab,ib->i", z, own[codes], z
                )
        return np.maximum(result, 0)


def _flat(by_group: Array) -> Array:
    """With the groups and their slopes on one axis."""
    *first, groups, slopes, last = by_group.shape
    return by_group.reshape(*first, groups * slopes, last)
