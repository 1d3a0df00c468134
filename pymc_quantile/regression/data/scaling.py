"""Standardise a regression, and carry its coefficients back to the user's units."""

from dataclasses import dataclass

import numpy as np

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array


@dataclass(frozen=True)
class Scaling:
    """Covariates are whitened. The response, less a rough median plane, is divided by `spread`."""

    center: Array
    whiten: Array
    plane: Array
    spread: Array

    def covariates(self, x: Array) -> Array:
        return (x - self.center) @ self.whiten

    def baseline(self, white: Array) -> Array:
        """The rough median at whitened covariates."""
        return self.plane[0] + white @ self.plane[1:]

    def coefficients(self, standardised: Array) -> Array:
        """In the user's units, on a last axis with the intercept first."""
        white = self.plane + self.spread * standardised
        slopes = white[..., 1:] @ self.whiten.T
        return np.concatenate([white[..., :1] - slopes @ self.center[:, None], slopes], axis=-1)

    @classmethod
    def fit(cls, x: Array, y: Array, weights: Array, terms: list[str]) -> "Scaling":
        """`terms` names the columns of x, for errors."""
        size = weights.sum()
        if min(size, len(y)) < len(terms) + 3:
            raise ValueError(
                f"{min(size, len(y)):g} rows are too few for {len(terms) + 1} terms. "
                "Add rows or drop terms. Any `weights` are counts, not shares."
            )
        center = weights @ x / size
        whiten = _whitening((x - center) * np.sqrt(weights / size)[:, None], np.abs(center), terms)
        if np.ptp(y) == 0:
            raise ValueError("The response is constant, so it has no quantiles to model.")
        if size < 10 * (len(terms) + 1):
            warn(
                f"{size:g} rows are few for {len(terms) + 1} terms. "
                "The priors will shape the outer quantiles."
            )
        _warn_of_leverage(x, center, weights, terms)
        design = np.column_stack([np.ones(len(y)), (x - center) @ whiten])
        middle = _quantiles(y, weights)[1]
        plane, residuals = _median_plane(design, y - middle, weights)
        low, _, high = _quantiles(residuals, weights)
        typical = weights @ np.abs(residuals) / size
        if typical < 1e-12 * np.abs(y - middle).max():
            raise ValueError("The covariates fit the response exactly. Is it among the terms too?")
        plane[0] += middle
        spread = (high - low) / 1.349 if high - low > 1e-3 * typical else typical
        return cls(center, whiten, plane, np.asarray(spread))


def _quantiles(values: Array, weights: Array) -> Array:
    return np.quantile(values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")


def _warn_of_leverage(x: Array, center: Array, weights: Array, terms: list[str]) -> None:
    """Such a row also sets the term's unit, and so the width of its prior."""
    for term, column, mean in zip(terms, x.T, center):
        squares = weights * (column - mean) ** 2
        row = squares.argmax()
        if squares[row] > 0.95 * squares.sum() and np.ptp(np.delete(column, row)) > 0:
            warn(
                f"One row, where `{term}` is {column[row]:g}, holds over 95% of that term's "
                "variance and may decide its slope alone. Check the value, or transform the term."
            )


def _whitening(centred: Array, sizes: Array, terms: list[str]) -> Array:
    """The whitening that keeps each column closest to its own term."""
    sds = np.linalg.norm(centred, axis=0)
    if len(constant := np.flatnonzero(sds <= 1e-13 * sizes)):
        raise ValueError(
            f"`{terms[constant[0]]}` is constant, so it has no slope. Drop it from the formula."
        )
    if not terms:
        return np.zeros((0, 0))
    triangle = np.linalg.qr(centred / sds, mode="r")
    if len(dependent := np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)):
        last = dependent[0]
        shares = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = [terms[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
        raise ValueError(
            f"`{terms[last]}` is collinear with {others}. Drop one of them from the formula."
        )
    _, values, axes = np.linalg.svd(triangle)
    return (axes.T / values) @ axes / sds[:, None]


def _median_plane(design: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """A Huber fit by reweighting, so that outliers cannot drag the priors' centre away."""
    residuals = y
    for _ in range(25):
        cutoff = _quantiles(np.abs(residuals), weights)[1] or np.abs(residuals).mean() or 1.0
        weighted = design.T * (weights / np.maximum(np.abs(residuals) / cutoff, 1))
        plane = np.linalg.lstsq(weighted @ design, weighted @ y)[0]
        residuals = y - design @ plane
    return plane, residuals
