"""The hidden terms of `fe(g)`: the part of each covariate that the groups explain.

A dummy for each small group would bias outer quantiles. Pooled effects do not, but they assume that
a group's effect is unrelated to its covariates. Mundlak (1978) joins the two:

    effect of g = (mean of x in g) gamma + pooled effect of g.

The slopes of x then rest on differences within groups alone. With several groupings, the means
become each grouping's part in the least-squares fit of x on all of them.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pymc_quantile.common.types import Array

_NOTHING_LEFT = 1e-6  # of a term's sd


class GroupMeans:
    """The groups' means of the columns `x` (row, term), as hidden columns for any rows.

    `codes` have each row's group under each of the named groupings. `names` are those of the hidden
    columns. One that adds nothing to the others is left out, as a year's mean age may be in a
    balanced panel.
    """

    def __init__(self, codes: dict[str, Array], x: Array, terms: list[str], weights: Array) -> None:
        shares = weights / weights.sum()
        centred = x - shares @ x
        sds = np.sqrt(shares @ centred**2)
        tables = fitted_tables(list(codes.values()), centred, shares)
        parts = [table[rows] for table, rows in zip(tables, codes.values())]
        within = centred - np.sum(parts, axis=0)
        is_absorbed = (np.sqrt(shares @ within**2) <= _NOTHING_LEFT * sds) & (sds > 0)
        if is_absorbed.any():
            effects = " and ".join(f"fe({name})" for name in codes)
            raise ValueError(
                f"`{terms[is_absorbed.argmax()]}` is absorbed by {effects}, as nothing of it "
                "varies apart from those groups. Drop it, or interact it with a term that does."
            )
        candidates = np.hstack(parts) / np.tile(np.where(sds > 0, sds, 1), len(parts))
        self._kept = _independent(candidates * np.sqrt(shares)[:, None])
        # A new group has the code -1, and so gets the last row: the overall mean.
        self._tables = {name: np.vstack([table, 0 * sds]) for name, table in zip(codes, tables)}
        names = [f"fe({name})[mean of {term}]" for name in codes for term in terms]
        self.names = [names[k] for k in self._kept]

    def columns(self, codes: Mapping[str, Array]) -> Array:
        """Return the hidden columns of rows in these groups."""
        parts = [table[codes[name]] for name, table in self._tables.items()]
        return np.hstack(parts)[:, self._kept]

    def of_groups(self, name: str) -> Array:
        """Return each group's own part of those columns, under one grouping."""
        count = len(self._tables[name]) - 1
        others = dict.fromkeys(self._tables, np.full(count, -1))
        return self.columns(others | {name: np.arange(count)})


def within_groups(codes: list[Array], x: Array, weights: Array) -> Array:
    """Return what the groupings leave of the columns x. Of one that they absorb, it is zero."""
    shares = weights / weights.sum()
    centred = x - shares @ x
    tables = fitted_tables(codes, centred, shares)
    within = centred - sum(table[rows] for table, rows in zip(tables, codes))
    return within * (shares @ within**2 > _NOTHING_LEFT**2 * (shares @ centred**2))


def fitted_tables(codes: list[Array], x: Array, shares: Array) -> list[Array]:
    """Return each grouping's effects (group, term) in the weighted least-squares fit of x."""
    from scipy.sparse.linalg import lsqr

    masses = [np.bincount(rows, shares) for rows in codes]
    places = np.arange(len(x))
    columns = sparse.hstack(
        [
            sparse.csr_array((np.sqrt(shares / mass[rows]), (places, rows)))
            for rows, mass in zip(codes, masses)
        ]
    ).tocsr()
    solved = np.zeros((columns.shape[1], x.shape[1]))
    for term, values in enumerate(x.T):
        solved[:, term] = lsqr(columns, values * np.sqrt(shares), atol=1e-12, btol=1e-12)[0]
    tables = np.split(solved, np.cumsum([len(mass) for mass in masses])[:-1])
    return [table / np.sqrt(mass)[:, None] for table, mass in zip(tables, masses)]


def _independent(columns: Array) -> list[int]:
    """Return the positions of the columns that add something to the earlier ones."""
    kept: list[int] = []
    basis = np.zeros((len(columns), 0))
    for position, column in enumerate(columns.T):
        rest = column - basis @ (column @ basis)
        if (length := np.linalg.norm(rest)) > 1e3 * _NOTHING_LEFT:
            kept.append(position)
            basis = np.column_stack([basis, rest / length])
    return kept
