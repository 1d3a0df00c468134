"""How categories become columns. The methods' names are patsy's and formulae's."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array


class Contrast(NamedTuple):
    """A coding of categories: a `matrix` (category, column), and its columns' `labels`."""

    matrix: Array
    labels: list[str]


def _without(categories: list[object], position: int) -> Contrast:
    """Return an indicator for every category but the one at this position."""
    labels = [str(category) for k, category in enumerate(categories) if k != position]
    return Contrast(np.delete(np.eye(len(categories)), position, axis=1), labels)


class Treatment:
    """Compares each category with the `reference`, by default the first."""

    def __init__(self, reference: object = None) -> None:
        self.reference = reference

    def code_with_intercept(self, categories: list[object]) -> Contrast:
        """Return the coding that gives every category a column."""
        return Contrast(np.eye(len(categories)), list(map(str, categories)))

    def code_without_intercept(self, categories: list[object]) -> Contrast:
        """Return the coding that leaves the reference to the intercept."""
        position = 0 if self.reference is None else categories.index(self.reference)
        return _without(categories, position)


class Sum:
    """Compares each category with the mean of all. The one to `omit` is by default the last."""

    def __init__(self, omit: object = None) -> None:
        self.omit = omit

    def code_with_intercept(self, categories: list[object]) -> Contrast:
        """Return the coding with a column for the mean, and then the departures from it."""
        matrix, labels = self.code_without_intercept(categories)
        return Contrast(np.column_stack([np.ones(len(matrix)), matrix]), ["mean", *labels])

    def code_without_intercept(self, categories: list[object]) -> Contrast:
        """Return the coding of the departures alone, which leaves the mean to the intercept."""
        position = len(categories) - 1 if self.omit is None else categories.index(self.omit)
        contrast = _without(categories, position)
        contrast.matrix[position] = -1
        return contrast
