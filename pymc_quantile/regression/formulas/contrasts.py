"""How categories become columns. The methods' names are patsy's and formulae's."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array


class Contrast(NamedTuple):
    """`matrix` has shape (category, column), and `labels` name its columns."""

    matrix: Array
    labels: list[str]


def _without(categories: list[object], position: int) -> Contrast:
    labels = [str(category) for k, category in enumerate(categories) if k != position]
    return Contrast(np.delete(np.eye(len(categories)), position, axis=1), labels)


class Treatment:
    """Each category against the `reference`, by default the first."""

    def __init__(self, reference: object = None) -> None:
        self.reference = reference

    def code_with_intercept(self, categories: list[object]) -> Contrast:
        return Contrast(np.eye(len(categories)), list(map(str, categories)))

    def code_without_intercept(self, categories: list[object]) -> Contrast:
        position = 0 if self.reference is None else categories.index(self.reference)
        return _without(categories, position)


class Sum:
    """Each category against the mean of all. The one to `omit` is by default the last."""

    def __init__(self, omit: object = None) -> None:
        self.omit = omit

    def code_with_intercept(self, categories: list[object]) -> Contrast:
        matrix, labels = self.code_without_intercept(categories)
        return Contrast(np.column_stack([np.ones(len(matrix)), matrix]), ["mean", *labels])

    def code_without_intercept(self, categories: list[object]) -> Contrast:
        position = len(categories) - 1 if self.omit is None else categories.index(self.omit)
        contrast = _without(categories, position)
        contrast.matrix[position] = -1
        return contrast
