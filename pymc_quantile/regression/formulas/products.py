"""Turn a formula's terms into products of coded factors, and those into columns."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.algebra import Term, Varying, require_few_terms
from pymc_quantile.regression.formulas.code import Code
from pymc_quantile.regression.formulas.factors import Factor, full_rank_products

Product: TypeAlias = list[tuple[Factor, Array | None]]
"""Factors to multiply, each with its contrast matrix if it is categorical."""


class CodedTerms(NamedTuple):
    """Some terms as `products`, and the `names` of their columns, without any `intercept`."""

    intercept: bool
    products: list[Product]
    names: list[str]

    @classmethod
    def of(
        cls, terms: Sequence[Term], intercept: bool, factors: Mapping[Code, Factor]
    ) -> "CodedTerms":
        """Code the terms so that their columns span them, and repeat nothing."""
        products = []
        names: list[str] = []
        factored = [tuple(factors[code] for code in term) for term in terms]
        for product in full_rank_products(factored, intercept):
            contrasts, labels = zip(*(factor.coding(full) for factor, full in product.items()))
            widest = max(product, key=lambda factor: len(factor.categories or ()))
            count = len(names) + math.prod(map(len, labels))
            require_few_terms(count, "The formula", widest.evaluate.code.columns[0])
            products.append(list(zip(product, contrasts)))
            names += map(":".join, itertools.product(*labels))
        return cls(intercept, products, names)

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of the products."""
        return list(dict.fromkeys(factor for product in self.products for factor, _ in product))

    def multiply(self, values: Mapping[Factor, Array], rows: int) -> Array:
        """Return the columns (row, name), given each factor's values at so many rows."""
        x = np.empty((rows, len(self.names)), order="F")
        column = 0
        for product in self.products:
            parts = [factor.columns(values[factor], contrast) for factor, contrast in product]
            for factor_columns in itertools.product(*(part.T for part in parts)):
                x[:, column] = functools.reduce(np.multiply, factor_columns)
                column += 1
        return x

    def with_intercept(self, frame: pd.DataFrame) -> Array:
        """Return the columns at these rows, after a column of ones if there is an intercept."""
        values = {factor: factor.values(frame) for factor in self.factors}
        ones = np.ones((len(frame), int(self.intercept)))
        return np.column_stack([ones, self.multiply(values, len(frame))])

    def bracket_numbers(self, brackets: list[Varying]) -> Array:
        """Return, for each column with the intercept, the first of the `brackets` that has it."""
        numbers = []
        if self.intercept:
            numbers.append(int(np.argmax([bracket.intercept for bracket in brackets])))
        for product in self.products:
            codes = {factor.evaluate.code for factor, _ in product}
            has_term = [codes in map(set, bracket.terms) for bracket in brackets]
            widths = [
                factor.width if contrast is None else contrast.shape[1]
                for factor, contrast in product
            ]
            numbers += [int(np.argmax(has_term))] * math.prod(widths)
        return np.array(numbers)
