"""Groups that a fit never saw: new ones, a typical one, and a quadrature over the population."""

import zlib

import numpy as np
import pandas as pd
from scipy import special

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array, Table
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws.law import Combine, Law, by_blocks_of_rows

TYPICAL = "(typical group)"
POPULATION = [f"(population {k})" for k in range(48)]
_LEVELS = special.ndtr(
    np.linspace(-3.2, 3.2, 33)
)  # at which each quadrature group's quantiles are pooled


def standard_effects(factor: str, group: str, draws: int, size: int) -> Array:
    """Return standard normals (draw, size), the same whenever this group is asked for.

    They are zero for the typical group. The population's quadrature groups are spread evenly over
    the groups' law, and alike in all draws, so that they add no uncertainty of their own.
    """
    if TYPICAL in group:
        return np.zeros((draws, size))
    if (node := next((label for label in POPULATION if label in group), None)) is not None:
        rng = np.random.default_rng(zlib.crc32(factor.encode()))
        count = len(POPULATION)
        points = special.ndtri((np.argsort(rng.random((count, size)), axis=0) + 0.5) / count)
        left, _, right = np.linalg.svd(points, full_matrices=False)
        return np.tile((left @ right)[POPULATION.index(node)] * count**0.5, (draws, 1))
    rng = np.random.default_rng(zlib.crc32(f"{factor}|{group}".encode()))
    return rng.standard_normal((draws, size))


def borrowed_means(factor: str, group: str, draws: int, means: Array) -> Array:
    """Return a row of `means` (group, term) for each draw of a new group under `fe`.

    The fitted groups must come in the order of their effects, so that the population's quadrature
    groups are spread evenly over them. The typical group needs none, as the overall mean is zero.
    """
    scores = standard_effects(f"{factor} means", group, draws, 1)[:, 0]
    borrowed = means[(special.ndtr(scores) * len(means)).astype(int).clip(max=len(means) - 1)]
    is_node = np.ptp(scores) == 0
    return borrowed if is_node else borrowed - borrowed.mean(axis=0)


def typical_rows(design: Design, data: Table | None) -> pd.DataFrame:
    """Return these rows, or the training rows, in a typical group. They need no groups' columns."""
    others = [name for name in design.columns if name not in design.only_groups]
    frame = design.frame[others] if data is None else design.conform(data, others)
    return design.in_groups(frame, TYPICAL)


def in_new_groups(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows, each in a new group of its own."""
    labels = [f"(new group {row})" for row in range(len(frame))]
    return design.in_groups(frame, labels)


def mixed_values(law: Law, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
    """Return the mean of `law.evaluate` over the groups' law, which suits a CDF or a density."""
    design = law.training.design
    rows = (design.in_groups(frame, label) for label in POPULATION)
    return np.divide(sum(law.evaluate(row, y, combine) for row in rows), len(POPULATION))


def warn_of_new_groups(design: Design, frame: pd.DataFrame) -> None:
    """Warn if some rows are in groups that the fit never saw.

    It is for answers that average over a new group's effects, and so leave out their spread.
    """
    for name, codes in zip(design.factors, design.group_codes(frame).T):
        if count := np.count_nonzero(codes < 0):
            warn(
                f"{count:,} of the rows are in groups of `{name}` that the fit never saw. They get "
                "a typical group's quantiles, which are too close together to hold their "
                'responses. For those, pass groups="population". Else groups="typical".'
            )
            return


def mixed_quantile(law: Law, frame: pd.DataFrame, levels: Array) -> Array:
    """Return the quantiles (draw, row, level) of rows whose group is drawn from the population."""
    design = law.training.design
    count = len(POPULATION)
    masses = np.tile(np.diff([0, *special.ndtr(np.linspace(-3.1, 3.1, 32)), 1]), count) / count

    def block(rows: slice) -> Array:
        block_rows = frame.iloc[rows]
        repeated = block_rows.loc[block_rows.index.repeat(count)]
        in_each_group = design.in_groups(repeated, POPULATION * len(block_rows))
        values = law.quantile(in_each_group, _LEVELS).reshape(-1, masses.size)
        order = np.argsort(values)
        ranks = masses[order].cumsum(axis=1) - masses[order] / 2
        quantiles = [
            np.interp(levels, *pair) for pair in zip(ranks, np.take_along_axis(values, order, 1))
        ]
        return np.reshape(quantiles, (-1, len(block_rows), len(levels)))

    return by_blocks_of_rows(block, len(frame), 50 * masses.size)
