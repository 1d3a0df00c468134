"""Coordinates in which the errors of the shared coefficients are uncorrelated.

Some corrections scale each term's error by a factor of its own. Where two terms can stand in for
each other, their errors are large and cancel, and two different factors would undo that. So those
corrections work on each component's errors times sd C^(-1/2) sd^-1, where C is their correlation.
Of all uncorrelated coordinates these stay closest to the user's own terms (Kessy and others, 2018).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import matrix_power
from pymc_quantile.regression.engine.level_basis import LevelBasis
from pymc_quantile.regression.engine.normal import Noise
from pymc_quantile.regression.engine.solver import Penalised


class UncorrelatedAxes(NamedTuple):
    """A linear map of the errors.

    `of_components` (component, shared, shared) is for their part along each basis function of the
    level, and `of_terms` for the rest of the plain terms' errors.
    """

    level_basis: LevelBasis
    of_components: Array
    of_terms: Array

    @classmethod
    def of_effects(cls, penalised: Penalised) -> "UncorrelatedAxes":
        """Return the map to the uncorrelated coordinates."""
        layout = penalised.problem.layout
        scaling = layout.training.scaling
        to_terms = scaling.in_user_terms(np.eye(layout.terms))
        if scaling.intercept:  # It stays the height at the mean covariates.
            to_terms[1:, 0] = 0.0
        to_shared = linalg.block_diag(to_terms, np.eye(layout.curve_size))
        inverses = np.array([system.inverse for system in penalised.effects.systems])
        covariances = to_shared.T @ inverses @ to_shared
        sds = np.sqrt(np.abs(np.einsum("mss->ms", covariances)))
        whitening = matrix_power(covariances / sds[:, None] / sds[..., None], -0.5)
        of_components = to_shared @ (whitening * sds[:, None] / sds[..., None])
        return cls(penalised.level_basis, of_components, to_terms)

    def inverse(self) -> "UncorrelatedAxes":
        """Return the map that leads back."""
        return UncorrelatedAxes(
            self.level_basis, np.linalg.inv(self.of_components), np.linalg.inv(self.of_terms)
        )

    def of(self, noise: Noise) -> Noise:
        """Return a noise in the new coordinates."""
        along = self.level_basis.duals.T @ noise.coefficients
        rest = noise.coefficients - self.level_basis.functions @ along
        shared = np.concatenate([along, noise.curves], axis=-1)
        shared = (shared.swapaxes(0, 1) @ self.of_components).swapaxes(0, 1)
        along, curves = np.split(shared, [len(self.of_terms)], axis=-1)
        return Noise(
            rest @ self.of_terms + self.level_basis.functions @ along, curves, noise.freedom
        )
