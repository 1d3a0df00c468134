"""Standardise a regression, and carry its coefficients back to the user's units."""

from dataclasses import dataclass

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.covariates import is_constant
from pymc_quantile.samples.sample import SortedSample

_COLLINEAR = 1e-7  # of a term's spread, left after the earlier terms: R's own tolerance
_HUBER_ROWS = 3000  # More would not make the rough fit of the median any more useful.
_BLOCK_ROWS = 10_000  # factorised at a time, so that the design matrix is never copied


@dataclass(frozen=True)
class Scaling:
    """The standardisation of a regression's covariates and of its response.

    Covariates become (x - center) whiten, which is orthonormal over the rows. The response, less a
    rough fit of its median with the coefficients `beta`, is divided by `spread`. Without an
    intercept nothing is centred, and the first whitened column holds all of the mean.
    """

    center: Array
    whiten: Array
    beta: Array
    spread: Array

    @property
    def intercept(self) -> bool:
        """Whether the formula has an intercept."""
        return len(self.beta) > len(self.center)

    @property
    def plane(self) -> Array:
        """`beta`, under the name that was released."""
        return self.beta

    def covariates(self, x: Array) -> Array:
        """Return the whitened covariates of these rows."""
        return (x - self.center) @ self.whiten

    def basis(self, x: Array) -> Array:
        """Return orthonormal columns for the terms. The first gives the height at the mean of x."""
        columns = np.zeros((len(self.whiten), len(self.beta)))
        columns[:, self.intercept :] = self.whiten
        basis = (x - self.center) @ columns
        if self.intercept:
            basis[:, 0] = 1.0
        return basis

    def baseline(self, whitened: Array) -> Array:
        """Return the rough median at these whitened covariates."""
        return self.beta[0] + whitened @ self.beta[1:]

    def in_user_terms(self, on_basis: Array) -> Array:
        """Return the terms' coefficients, given those of the `basis` on the last axis."""
        if not self.intercept:
            return on_basis @ self.whiten.T
        slopes = on_basis[..., 1:] @ self.whiten.T
        return np.concatenate([on_basis[..., :1] - slopes @ self.center[:, None], slopes], axis=-1)

    def coefficients(self, standardised: Array) -> Array:
        """Return the terms' coefficients, given those for the standardised response."""
        return self.in_user_terms(self.beta + self.spread * standardised)

    @classmethod
    def fit(
        cls, x: Array, y: Array, weights: Array, slopes: list[str], *, intercept: bool = True
    ) -> "Scaling":
        """Return the scaling of these rows. `slopes` names the columns of x, for errors."""
        size = weights.sum()
        terms = len(slopes) + intercept
        if size < terms + 2:
            raise ValueError(
                f"{size:g} rows are too few for {terms} terms. "
                "Add rows or drop terms. Any `weights` are counts, not shares."
            )
        for term, column in zip(slopes, x.T):
            if is_constant(column) and (intercept or not column.any()):
                raise ValueError(
                    f"`{term}` is constant, so it has no slope. Drop it from the formula."
                )
        mean = weights @ x / size
        center = mean * intercept
        triangle = np.zeros((len(slopes), len(slopes)))
        for start in range(0, len(x), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            block = (x[rows] - center) * np.sqrt(weights[rows] / size)[:, None]
            triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
        whiten = _whitening(triangle, slopes)
        if not intercept:
            rotation = np.linalg.qr(np.column_stack([mean @ whiten, np.eye(terms)]))[0]
            whiten = whiten @ rotation * np.copysign(1, mean @ whiten @ rotation[:, 0])
        if np.ptp(y) == 0:
            raise ValueError("The response is constant, so it has no quantiles to model.")

        if len(y) > _HUBER_ROWS:
            sample = np.random.default_rng(0).integers(len(y), size=_HUBER_ROWS)
            sample[:2] = y.argmin(), y.argmax()
            x = x[sample]
            y = y[sample]
            weights = weights[sample]
        design = cls(center, whiten, np.zeros(terms), np.ones(())).basis(x)
        middle = _quartiles(y, weights)[1] * intercept
        beta, residuals = _huber_fit(design, y - middle, weights)
        low, _, high = _quartiles(residuals, weights)
        typical = np.average(np.abs(residuals), weights=weights)
        if typical < 1e-12 * np.abs(y - middle).max():
            raise ValueError("The covariates fit the response exactly. Is it among the terms too?")
        beta[0] += middle
        # A point mass leaves no quartiles' range, and a few far values would make any range look
        # small.
        bins = SortedSample(y, weights).bins()
        of_median = np.searchsorted(bins.weight.cumsum(), bins.weight.sum() / 2)
        is_tied = bins.is_point_mass(*constants.MEDIAN_POINT_MASS)[of_median]
        is_flat = high - low <= (1e-3 if is_tied else 1e-30) * typical
        spread = typical if is_flat else (high - low) / 1.349
        return cls(center, whiten, beta, np.asarray(spread))


def _quartiles(values: Array, weights: Array) -> Array:
    """Return the three weighted quartiles."""
    order = np.argsort(values)
    totals = weights[order].cumsum()
    return values[order[np.searchsorted(totals, totals[-1] * np.array([0.25, 0.5, 0.75]))]]


def _whitening(root: Array, terms: list[str]) -> Array:
    """Return the whitening that keeps each column closest to its own term.

    `root` is a root of the terms' covariance. Collinear terms are refused.
    """
    sds = np.linalg.norm(root, axis=0)
    if not terms:
        return np.zeros((0, 0))
    triangle = root / sds
    if len(dependent := np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)):
        last = dependent[0]
        shares = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = [terms[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
        raise ValueError(
            f"`{terms[last]}` is collinear with {others}. Drop one of them from the formula."
        )
    _, values, axes = np.linalg.svd(triangle)
    return (axes.T / values) @ axes / sds[:, None]


def _huber_fit(design: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Return coefficients by Huber's loss, which outliers cannot drag away, and the residuals."""
    residuals = y
    for _ in range(25):
        cutoff = _quartiles(np.abs(residuals), weights)[1] or np.abs(residuals).mean() or 1.0
        weighted = design.T * (weights / np.maximum(np.abs(residuals) / cutoff, 1))
        beta = np.linalg.lstsq(weighted @ design, weighted @ y)[0]
        before = residuals
        residuals = y - design @ beta
        if np.abs(residuals - before).mean() < 1e-3 * cutoff:
            break
    return beta, residuals
