"""A formula's columns, sorted into the plain terms and the blocks of effects that share a prior."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.within import Within
from pymc_quantile.regression.tables.training import Training


class Block(NamedTuple):
    """Sets of effects that share a prior. `places` (set, effect) are their positions.

    A grouping has a set for each group. A curve has a "smooth" and a "rough" block of single ones.
    """

    name: str
    kind: str
    places: Array


class Columns(NamedTuple):
    """Some rows' columns: the plain terms' basis, the curves', and each grouping's.

    A grouping has each row's group in `codes`, where -1 is a new group, and the values of its
    varying terms in `slopes`.
    """

    x: Array
    curves: Array
    codes: list[Array]
    slopes: list[Array]

    @classmethod
    def plain(cls, x: Array) -> "Columns":
        """Return the columns of a formula with neither groups nor curves."""
        return cls(x, x[:, :0], [], [])

    def take(self, rows: slice | Array) -> "Columns":
        """Return the columns of these rows."""
        codes = [column[rows] for column in self.codes]
        slopes = [columns[rows] for columns in self.slopes]
        return Columns(self.x[rows], self.curves[rows], codes, slopes)


class Layout:
    """The order of the effects: those of the curves, and then of each grouping, group by group."""

    def __init__(self, training: Training) -> None:
        design = training.design
        self.training = training
        self.terms = len(design.terms)
        self.blocks: list[Block] = []
        self.curve_places: dict[str, slice] = {}
        start = 0
        for name, evaluate in design.curves.items():
            part = evaluate.transform.part
            for number, kind in enumerate(("smooth", "rough")):
                places = start + np.flatnonzero(part == number)
                self.blocks.append(Block(name, kind, places[:, None]))
            self.curve_places[name] = slice(start, start + len(part))
            start += len(part)
        self.curve_size = start
        for name, terms in design.varying.items():
            places = start + np.arange(len(design.factors[name]) * len(terms))
            self.blocks.append(Block(name, "groups", places.reshape(-1, len(terms))))
            start += len(places)
        self.size = start
        self.shared = self.terms + self.curve_size  # columns that any row may enter
        self.groupings = [block for block in self.blocks if block.kind == "groups"]

    @cached_property
    def largest(self) -> int:
        """The position of the grouping with the most effects."""
        return int(np.argmax([block.places.size for block in self.groupings]))

    @cached_property
    def whitenings(self) -> list[Array]:
        """For each grouping, the matrix that makes its columns orthonormal over the rows."""
        design = self.training.design
        shares = self.training.weights / self.training.weights.sum()
        matrices = []
        for name, columns in zip(design.factors, design.varying_columns(design.frame)):
            root = np.linalg.qr(columns * np.sqrt(shares)[:, None], mode="r")
            if np.any(np.abs(root.diagonal()) <= 1e-9 * np.linalg.norm(root, axis=0)):
                raise ValueError(f"The terms that vary by `{name}` are collinear. Drop one.")
            matrices.append(np.linalg.inv(root * np.sign(root.diagonal())[:, None]))
        return matrices

    @cached_property
    def correlated(self) -> list[Array]:
        """For each block, which pairs of a set's effects may be correlated."""
        curves = [np.ones((1, 1), bool)] * (len(self.blocks) - len(self.groupings))
        brackets = self.training.design.varying_brackets() if self.groupings else []
        return curves + [numbers[:, None] == numbers for numbers in brackets]

    @cached_property
    def smoothed_by_design(self) -> Array:
        """Which effects are shrunk further where the sampling design makes them less precise.

        Only a curve's are, so that it does not follow what a cluster's rows share. If the groups'
        effects already hold that, none are.
        """
        is_smoothed = np.zeros(self.size, bool)
        if self.curve_size and not self._holds_the_clusters():
            for smooth in self.training.design.smooths:
                is_smoothed[self.curve_places[smooth.code.name]] = smooth.function != "shrink"
        return is_smoothed

    def _holds_the_clusters(self) -> bool:
        """Return whether rows depend only by clusters, each made of some grouping's groups."""
        units = self.training.units
        if units.clusters is None or units.time is not None:
            return False

        def is_held(clusters: Array) -> bool:
            by_grouping = (pd.Series(clusters).groupby(codes) for codes in groups)
            return any(of_groups.nunique().max() == 1 for of_groups in by_grouping)

        groups = self.training.design.groups.T
        return is_held(units.clusters) and (units.crossed is None or is_held(units.crossed))

    def unit_roots(self) -> list[Array]:
        """Return, for each block, the root of a prior covariance under which rows vary by about 1.

        Effects that may not be correlated are uncorrelated under it, in the user's own terms.
        """
        curves = len(self.blocks) - len(self.groupings)
        roots = [np.ones((1, 1))] * curves
        for whitening, correlated in zip(self.whitenings, self.correlated[curves:]):
            to_whitened = np.linalg.inv(whitening)
            moments = to_whitened.T @ to_whitened * correlated
            roots.append(to_whitened @ np.linalg.inv(np.linalg.cholesky(moments)).T)
        return roots

    @cached_property
    def within(self) -> Within:
        """The groups' means of the curves' columns under `fe`. Its groupings are the first."""
        design = self.training.design
        if not (design.fixed and self.curve_size):
            return Within([], [])
        columns = self.columns(design.frame)
        codes = columns.codes[: len(design.fixed)]
        places = [block.places[:, 0] for block in self.groupings[: len(codes)]]
        return Within.of(columns.curves, codes, places, self.training.units.weights)

    def fitted_columns(self, frame: pd.DataFrame) -> Columns:
        """Return training rows' columns as the solver takes them: `within` the groups of `fe`."""
        columns = self.columns(frame)
        return columns._replace(curves=self.within.centred(columns.curves, columns.codes))

    def columns(self, frame: pd.DataFrame) -> Columns:
        """Return the columns of the rows of a frame from `Design.read`."""
        design = self.training.design
        curves = [evaluate(frame) for evaluate in design.curves.values()]
        labels = design.group_labels(frame)
        return Columns(
            self.training.scaling.basis(design.matrix(frame)),
            np.hstack([np.zeros((len(frame), 0)), *curves]),
            [known.get_indexer(seen) for known, seen in zip(design.factors.values(), labels)],
            [z @ whitening for z, whitening in zip(design.varying_columns(frame), self.whitenings)],
        )


def indicators(codes: Array, slopes: Array, count: int) -> sparse.csr_array:
    """Return a grouping's columns, shape (row, group * slope). A new group has none."""
    rows, width = slopes.shape
    places = np.maximum(codes, 0)[:, None] * width + np.arange(width)
    values = (slopes * (codes >= 0)[:, None]).ravel()
    starts = np.arange(rows + 1) * width
    return sparse.csr_array((values, places.ravel(), starts), (rows, count * width))
