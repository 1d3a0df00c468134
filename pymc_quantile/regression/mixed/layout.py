"""The columns of a formula with groups and curves, sorted by the prior that they share."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.common.types import Array
from pymc_quantile.regression.tables.training import Training


class Block(NamedTuple):
    """`count` exchangeable sets of `width` effects, at these `places` among all the effects.

    A grouping has a set for each group. A curve has a smooth and a rough block of single ones.
    """

    name: str
    kind: str
    places: Array  # (count, width)


class Columns(NamedTuple):
    """For some rows: the plain terms' basis, the curves' columns, and each grouping's.

    `codes` are -1 for a new group.
    """

    x: Array
    curves: Array
    codes: list[Array]
    slopes: list[Array]


class Layout:
    """The effects are those of the curves, and then of each grouping, group by group."""

    def __init__(self, training: Training) -> None:
        self.training, design = training, training.design
        self.blocks, self.curve_places, start = list[Block](), dict[str, slice](), 0
        for name, evaluate in design.curves.items():
            part = evaluate.transform.part
            for k, kind in enumerate(("smooth", "rough")):
                self.blocks.append(Block(name, kind, start + np.flatnonzero(part == k)[:, None]))
            self.curve_places[name] = slice(start, start := start + len(part))
        self.curve_size = start
        for name, terms in design.varying.items():
            places = np.arange(start, start := start + len(design.factors[name]) * len(terms))
            self.blocks.append(Block(name, "groups", places.reshape(-1, len(terms))))
        self.size, self.groupings = start, [b for b in self.blocks if b.kind == "groups"]

    @cached_property
    def whitenings(self) -> list[Array]:
        """They make each grouping's columns orthonormal over the training rows."""
        design, weights = self.training.design, self.training.weights
        found = []
        for name, z in zip(design.factors, design.varying_columns(design.frame)):
            root = np.linalg.qr(z * np.sqrt(weights / weights.sum())[:, None], mode="r")
            if np.any(np.abs(root.diagonal()) <= 1e-9 * np.linalg.norm(root, axis=0)):
                raise ValueError(f"The terms that vary by `{name}` are collinear. Drop one.")
            found.append(np.linalg.inv(root * np.sign(root.diagonal())[:, None]))
        return found

    def columns(self, frame: pd.DataFrame) -> Columns:
        design = self.training.design
        curves = [
            np.zeros((len(frame), 0)),
            *(evaluate(frame) for evaluate in design.curves.values()),
        ]
        codes = [
            known.get_indexer(own)
            for known, own in zip(design.factors.values(), design.group_labels(frame))
        ]
        slopes = [z @ own for z, own in zip(design.varying_columns(frame), self.whitenings)]
        return Columns(
            self.training.scaling.basis(design.matrix(frame)), np.hstack(curves), codes, slopes
        )


def indicators(codes: Array, slopes: Array, count: int) -> sparse.csr_array:
    """A grouping's columns, shape (row, group * slope). A new group has none."""
    rows, width = slopes.shape
    places = np.maximum(codes, 0)[:, None] * width + np.arange(width)
    values = (slopes * (codes >= 0)[:, None]).ravel()
    return sparse.csr_array(
        (values, places.ravel(), np.arange(rows + 1) * width), (rows, count * width)
    )
