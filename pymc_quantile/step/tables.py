"""Sort observations into the tables that the compiled moves search."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramid.counts import rank_table
from pymc_quantile.pyramid.tree import Tree, pad
from pymc_quantile.step import target as compiled
from pymc_quantile.step.reading import Observations

_EMPTY = np.zeros((3, 0))


class Tables(NamedTuple):
    """One pyramid's data, in the order of the fields of `Target`."""

    points: Array
    by_lower: Array
    by_upper: Array
    substitute: Array


def tree_arrays(tree: Tree) -> tuple[Array, Array]:
    """`Target.tree`, and `Target.nodes` with the prior's rows left at zero."""
    links = np.zeros((3, tree.size + 2), dtype=np.int64)
    links[:, 1:-1] = tree.left, tree.right, tree.order + 1
    nodes = np.zeros((4, tree.size + 2))
    nodes[compiled.LEVEL] = pad(tree.levels)
    nodes[compiled.LOG_MASS, 1:] = np.log(np.diff(nodes[compiled.LEVEL]))
    return links, nodes


def flatten(sample: Observations) -> Observations:
    """Columns of equal length."""
    shape = np.broadcast(*sample).shape
    return Observations(
        *(
            (column if column.shape == shape else np.full(shape, column)).ravel()
            for column in sample
        )
    )


def build_tables(samples: list[Observations], is_substitute: list[bool], size: int) -> list[Tables]:
    """The tables of each of `size` pyramids, from flat observations."""
    exact = [sample for sample, kind in zip(samples, is_substitute) if not kind]
    substitute = [sample for sample, kind in zip(samples, is_substitute) if kind]
    tables = []
    for own, counted in zip(_by_row(exact, size), _by_row(substitute, size)):
        is_point = own[0] == own[1]
        points, intervals = (
            (own, _EMPTY) if is_point.all() else (own[:, is_point], own[:, ~is_point])
        )
        by_lower = by_upper = _EMPTY
        if intervals.size:
            by_lower = _merge_repeats(intervals[:, np.lexsort(intervals[1::-1])])
            by_upper = np.ascontiguousarray(by_lower[:, np.argsort(by_lower[1])])
        tables.append(Tables(_ranks(points), by_lower, by_upper, _ranks(counted)))
    return tables


def spread_table(tables: Tables) -> Array:
    """The rank table of the exact likelihood with each interval's weight spread evenly."""
    if not tables.by_lower.size:
        return tables.points
    edges, ranks, _ = tables.points
    points = np.stack([edges, edges, np.diff(ranks, prepend=0)])
    return _ranks(np.concatenate([points, tables.by_lower], axis=1))


def _ranks(columns: Array) -> Array:
    return rank_table(*columns) if columns.size else _EMPTY


def _by_row(samples: list[Observations], size: int) -> list[Array]:
    if not samples:
        return [_EMPTY] * size
    columns = np.concatenate([np.stack(sample[1:]) for sample in samples], axis=1)
    if size == 1:
        return [columns]
    row = np.concatenate([sample.pyramid_index for sample in samples])
    order = np.argsort(row, kind="stable")
    return np.split(columns[:, order], np.searchsorted(row[order], np.arange(1, size)), axis=1)


def _merge_repeats(intervals: Array) -> Array:
    first = np.flatnonzero(np.diff(intervals[:2], prepend=-1).any(axis=0))
    return np.stack([*intervals[:2, first], np.add.reduceat(intervals[2], first)])
