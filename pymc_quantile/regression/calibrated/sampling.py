"""Read the user's sampling design for each level of each likelihood, and say which share rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, Options
from pymc_quantile.designs.sampling import Sampling, columns_of
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.calibrated.reading import QuantileLikelihood
from pymc_quantile.regression.calibrated.scored_rows import Sample, ScoredRows

_FEWEST_BEYOND = 5  # rows; fewer cannot show the density at a quantile
_BEYOND_CHANCE = 4.0  # standard errors of a rank correlation


class _LevelOfVariable(NamedTuple):
    """One level of one variable.

    Its values are the loss's `rows`. They stand at the `places` of `y`, which has NaN for missing
    ones, and at the `cells` of the whole variable.
    """

    likelihood: QuantileLikelihood
    level: float
    rows: Array
    cells: Array
    places: Array
    y: Array


def read_rows(
    likelihoods: list[QuantileLikelihood], given: Sampling, same_rows: bool | None
) -> ScoredRows:
    """Return the rows end to end. Designs that are too small are refused."""
    parts = _parts(likelihoods)
    y = np.concatenate([likelihood.y.ravel() for likelihood in likelihoods])
    level = np.concatenate([likelihood.level for likelihood in likelihoods])
    if same_rows is None and given.given:  # One array describes them all.
        same_rows = True
    weights = np.zeros(len(y))
    blocks = np.zeros(len(y), int)
    samples: list[Sample] = []
    for members in _sharing_rows(parts, same_rows):
        is_seen = np.any([~np.isnan(part.y) for part in members], axis=0)
        units, is_kept = Units.read(_design_of(members[0], given), is_seen)
        if units.time is None:
            with checks.quietly():
                units.size.check()
        observations = np.cumsum(is_kept) - 1
        kept = [
            (part.rows[is_kept[part.places]], part.places[is_kept[part.places]]) for part in members
        ]
        for part, (rows, places) in zip(members, kept):
            weights[rows] = units.weights[observations[places]]
            _require_rows_beyond(part, weights[rows].sum() ** 2 / np.sum(weights[rows] ** 2))
            weights[rows] /= weights[part.rows].mean()
        rows, places = map(np.concatenate, zip(*kept))
        blocks[rows] = blocks.max() + bool(samples) + _blocks(units)[observations[places]]
        samples.append(Sample(units, rows, observations[places]))
    return ScoredRows(y, level, weights, blocks, [part.rows for part in parts], tuple(samples))


def _parts(likelihoods: list[QuantileLikelihood]) -> list[_LevelOfVariable]:
    """Split the likelihoods into one part for each level of each variable."""
    parts = []
    start = 0
    for likelihood in likelihoods:
        for level in np.unique(likelihood.level):
            rows = np.flatnonzero(likelihood.level == level)
            cells = np.flatnonzero(likelihood.all_levels == level)
            places = np.flatnonzero(likelihood.is_seen.ravel()[cells])
            y = np.full(len(cells), np.nan)
            y[places] = likelihood.y.ravel()[rows]
            parts.append(_LevelOfVariable(likelihood, float(level), start + rows, cells, places, y))
        start += likelihood.y.size
    return parts


def _sharing_rows(
    parts: list[_LevelOfVariable], same_rows: bool | None
) -> list[list[_LevelOfVariable]]:
    """Return the sets of parts that score the same observations, in the same order."""
    sets: list[list[_LevelOfVariable]] = []
    for part in parts:
        for members in sets:
            if len(members[0].y) == len(part.y) and _share_rows(members[0], part, same_rows):
                members.append(part)
                break
        else:
            sets.append([part])
    return sets


def _share_rows(first: _LevelOfVariable, second: _LevelOfVariable, same_rows: bool | None) -> bool:
    """Return whether two parts of one length score the same rows. It warns if that is in doubt."""
    in_both = ~np.isnan(first.y + second.y)
    one = first.y[in_both]
    other = second.y[in_both]
    if in_both.any() and np.array_equal(one, other):
        return True
    if same_rows is not None or len(one) < _FEWEST_BEYOND:
        return bool(same_rows)
    is_sorted = pd.Series(one).is_monotonic_increasing or pd.Series(one).is_monotonic_decreasing
    correlation = stats.spearmanr(one, other).statistic
    if not is_sorted and abs(correlation) * np.sqrt(len(one)) > _BEYOND_CHANCE:
        checks.warn(
            f"{first.likelihood.name!r} and {second.likelihood.name!r} are taken as independent "
            f"samples, but their values have a correlation of {correlation:.2f} by position. If "
            "they were measured on the same rows, pass same_rows=True, and else same_rows=False."
        )
    return False


def _design_of(part: _LevelOfVariable, given: Sampling) -> Sampling:
    """Return the user's design for the rows of one part.

    An argument may have a value for each row of a level, or for each of the whole variable.
    """
    size = len(part.cells)

    def of_part(name: str, values: Column) -> Column:
        is_by_cell = np.shape(values) == part.likelihood.is_seen.shape != (size,)
        columns = [np.ravel(values)] if is_by_cell else columns_of(values)
        length = 0 if isinstance(values, str) else np.size(columns[0])
        if length not in (size, part.likelihood.is_seen.size):
            raise ValueError(
                f"`{name}` must be an array with one value for each of the {size} rows of "
                f"{part.likelihood.name!r}."
            )
        chosen = [
            pd.Series(column).iloc[slice(None) if length == size else part.cells]
            for column in columns
        ]
        return chosen[0] if len(chosen) == 1 else chosen

    arrays = [name for name in given.given if name != "replicate_scale"]
    changes: Options = {name: of_part(name, getattr(given, name)) for name in arrays}
    return given._replace(**changes)


def _blocks(units: Units) -> Array:
    """Return numbers for sets of observations that hardly depend on each other."""
    if units.clusters is not None:
        return units.clusters
    if units.time is not None:
        return units.time // int(np.sqrt(units.time.max() + 1))
    return np.arange(len(units.counts))


def _require_rows_beyond(part: _LevelOfVariable, rows: float) -> None:
    """Raise an error if too few of these effective `rows` lie beyond the part's level."""
    if (beyond := rows * min(part.level, 1 - part.level)) < _FEWEST_BEYOND - 1e-6:
        raise ValueError(
            f"Too few rows of {part.likelihood.name!r} lie beyond level {part.level:g}: about "
            f"{beyond:.1f} of {rows:,.0f}, and calibrating needs {_FEWEST_BEYOND}. Use more rows, "
            "or a level nearer 0.5."
        )
