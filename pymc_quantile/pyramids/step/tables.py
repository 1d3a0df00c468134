"""Sort the current rows into the tables that the moves on the knots search."""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inlined_kernel, inner_kernel, subroutine
from pymc_quantile.pyramids.maths.counts import fill_ranks
from pymc_quantile.pyramids.maths.standard_laws import UNIT
from pymc_quantile.pyramids.maths.tree import Tree, pad
from pymc_quantile.pyramids.step.location_scale import LocationScale, accumulate
from pymc_quantile.pyramids.step.row_scores import intervals_to_unit
from pymc_quantile.pyramids.step.rows import (
    CURRENT,
    INTERVALS,
    LOWER,
    POINTS,
    SUBSTITUTE,
    TABLES,
    TRIAL,
    UPPER,
    WEIGHT,
    RowArrays,
)
from pymc_quantile.pyramids.step.target import LEVEL, LOG_MASS, Target

_MOST_SHIFTS = 40  # a row; beyond that, Shell's sort is the quicker


def tree_arrays(tree: Tree) -> tuple[Array, Array]:
    """Return `Target.tree`, and `Target.nodes` with the prior's parameters left at zero."""
    links = np.zeros((3, tree.size + 2), dtype=np.int64)
    links[:, 1:-1] = tree.left, tree.right, tree.order + 1
    nodes = np.zeros((5, tree.size + 2))
    nodes[LEVEL] = pad(tree.levels)
    nodes[LOG_MASS, 1:] = np.log(np.diff(nodes[LEVEL]))
    return links, nodes


@subroutine
def _insertion_sort(keys: Array, order: Array, gap: int, budget: float) -> bool:
    """Sort `keys` and `order` together with this gap. Return False if the `budget` runs out."""
    for i in range(gap, len(order)):
        key = keys[np.uint64(i)]
        row = order[np.uint64(i)]
        j = i
        while j >= gap and keys[np.uint64(j - gap)] > key:
            here = np.uint64(j)
            before = np.uint64(j - gap)
            keys[here] = keys[before]
            order[here] = order[before]
            j = j - gap
        keys[np.uint64(j)] = key
        order[np.uint64(j)] = row
        budget -= i - j
        if budget < 0:
            return False
    return True


@inner_kernel
def sort_again(order: Array, values: Array, keys: Array) -> None:
    """Make `values[order]` increase. The work grows with how far the rows have changed places."""
    for i in range(len(order)):
        keys[i] = values[np.uint64(order[i])]
    gap = 1 if _insertion_sort(keys, order, 1, _MOST_SHIFTS * float(len(order))) else len(order)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        _insertion_sort(keys, order, gap, np.inf)


@subroutine
def _fill_intervals(tables: Array, stop: int, columns: Array, order: Array) -> int:
    """Append (lower, upper, weight), with repeats merged. Return where the table ends."""
    start = stop
    for i in order:
        lower = columns[LOWER, i]
        upper = columns[UPPER, i]
        if stop == start or tables[LOWER, stop - 1] != lower or tables[UPPER, stop - 1] != upper:
            tables[LOWER, stop] = lower
            tables[UPPER, stop] = upper
            tables[WEIGHT, stop] = 0.0
            stop += 1
        tables[WEIGHT, stop - 1] += columns[WEIGHT, i]
    return stop


@inner_kernel
def build_tables(rows: RowArrays) -> None:
    """Fill `rows.tables` and `rows.offsets`, in the order of the spans of `Target`."""
    columns = rows.columns[CURRENT]
    stop = 0
    table = 0
    lower = columns[LOWER]
    upper = columns[UPPER]
    weights = columns[WEIGHT]
    for pyramid in range(rows.starts.shape[1] - 1):
        for kind in range(len(rows.starts)):
            first = rows.starts[kind, pyramid]
            last = rows.starts[kind, pyramid + 1]
            by_lower = rows.order[0, first:last]
            by_upper = rows.order[1, first : first if kind == POINTS else last]
            sort_again(by_lower, lower, rows.keys)
            sort_again(by_upper, upper, rows.keys)
            if kind == INTERVALS:
                table += 1
                stop = _fill_intervals(rows.tables, stop, columns, by_lower)
                rows.offsets[table] = stop
                stop = _fill_intervals(rows.tables, stop, columns, by_upper)
            elif kind == SUBSTITUTE and rows.law != UNIT:
                start = stop
                stop = _fill_intervals(rows.tables, stop, columns, by_lower)
                accumulate(rows.tables, start, stop)
            else:
                ends = lower if kind == POINTS else upper
                stop = fill_ranks(rows.tables, stop, lower, ends, weights, by_lower, by_upper)
            table += 1
            rows.offsets[table] = stop


def take_up(rows: RowArrays) -> None:
    """Make the TRIAL rows the CURRENT ones, and build their tables."""
    if rows.law != UNIT:  # Most models then never compile it.
        intervals_to_unit(rows)
    rows.log_mass[CURRENT] = rows.log_mass[TRIAL]
    rows.columns[CURRENT] = rows.columns[TRIAL]
    build_tables(rows)


@inlined_kernel
def target_of(
    rows: RowArrays,
    pyramid: int,
    tree: Array,
    nodes: Array,
    prior: tuple[int, bool],
    others: int,
    location: float,
    scale: float,
) -> Target:
    """Return one pyramid's view of the tables, with any location and scale of its base."""
    offsets = rows.offsets[TABLES * pyramid :]
    return Target(
        tree,
        nodes,
        prior[0],
        prior[1],
        LocationScale(rows.law, location, scale),
        rows.tables,
        (offsets[0], offsets[1]),
        (offsets[1], offsets[2]),
        (offsets[2], offsets[3]),
        (offsets[3], offsets[4]),
        (offsets[4], offsets[5]),
        others,
    )
