"""Find a model's quantile likelihoods, and read their data."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.check_loss import normal_density
from pymc_quantile.pyramids.distributions.form import unwrap, whole_variable
from pymc_quantile.pyramids.distributions.graphs import evaluate, fixed_value
from pymc_quantile.pyramids.normal_centred.rv import NormalRV, ScoreLaw
from pymc_quantile.regression.calibrated.loss import LossRV

_LEAST_SEEN = 0.1  # of a variable's rows, which are not censored


class QuantileParameters(NamedTuple):
    """A quantile likelihood's `mu`, its `level`, and the `rate` that it gives the check loss."""

    mu: Tensor
    level: Tensor
    rate: Tensor


class QuantileLikelihood(NamedTuple):
    """An observed variable. `is_seen` has the shape of its data, missing values included.

    `all_levels` are flat, and include those too. `sides` say how each value of `y` is censored.
    """

    variable: Tensor
    y: Array
    all_levels: Array
    is_seen: Array
    sides: Array

    @property
    def level(self) -> Array:
        """The level of each value of `y`."""
        return self.all_levels[self.is_seen.ravel()]

    @property
    def name(self) -> str:
        """The name that the user gave the variable."""
        return self.variable.name.removesuffix("" if self.is_seen.all() else "_observed")

    def by_row(self, tensor: Tensor) -> Tensor:
        """Return a tensor as a vector, with one value for each value of `y`."""
        flat = (tensor + np.zeros(self.is_seen.shape)).ravel()
        return flat if self.is_seen.all() else flat[np.flatnonzero(self.is_seen)]


def parameters_of(rv: Tensor) -> QuantileParameters | None:
    """Return the parameters of an asymmetric Laplace or a `PyramidNormal`, and otherwise None."""
    op, inputs, _ = unwrap(whole_variable(rv))
    if isinstance(op, pm.AsymmetricLaplace.rv_type):
        b, kappa, mu = inputs[2:5]
        kappa = kappa.astype("float64")
        return QuantileParameters(mu, kappa**2 / (1 + kappa**2), b * (kappa + 1 / kappa))
    if isinstance(op, NormalRV):
        law = ScoreLaw(op.form, *inputs[2:])
        level = op.form.level
        density = normal_density(special.ndtri(level))
        return QuantileParameters(
            law.mu, pt.constant(level), density / (level * (1 - level) * law.sigma)
        )
    return None


def find_likelihoods(model: pm.Model) -> list[QuantileLikelihood]:
    """Return the model's quantile likelihoods. One that cannot be calibrated is refused."""
    if any(isinstance(rv.owner.op, LossRV) for rv in model.observed_RVs):
        raise ValueError("This model is calibrated already. Pass the model that it came from.")
    likelihoods = [
        _read(model, rv, parameters)
        for rv in model.observed_RVs
        if (parameters := parameters_of(rv))
    ]
    if not likelihoods:
        raise ValueError(
            "The model has no observed pm.AsymmetricLaplace or pq.PyramidNormal variable to "
            f"calibrate. Its observed variables are {[rv.name for rv in model.observed_RVs]}. Add "
            'one, such as pm.AsymmetricLaplace("y", mu=mu, b=1, q=0.9, observed=y). In '
            'Bambi, use family="asymmetriclaplace".'
        )
    return likelihoods


def _read(model: pm.Model, rv: Tensor, parameters: QuantileParameters) -> QuantileLikelihood:
    """Return one observed variable's data, or raise an error if it cannot be calibrated."""
    if isinstance(rv.owner.op, MinibatchRandomVariable):
        raise ValueError(
            f"{rv.name!r} is minibatched, and calibrating needs all of its rows at once. Drop "
            "pm.Minibatch and `total_size`."
        )
    if isinstance(whole_variable(rv).owner.op, pm.Truncated.rv_type):
        raise ValueError(
            f"{rv.name!r} is truncated, and no quantile is identified without the number of rows "
            "that were lost. If you have those rows, use pm.Censored."
        )
    level = fixed_value(parameters.level)
    y = fixed_value(pt.as_tensor(model.rvs_to_values[rv]))
    if level is None:
        raise ValueError(
            f"The level of {rv.name!r} is random, so `mu` is no one quantile. Give `q` or `kappa` "
            "a fixed value. In Bambi, pass priors={'kappa': (q / (1 - q)) ** 0.5}."
        )
    if not np.all((level > 0) & (level < 1)):
        raise ValueError(f"The level of {rv.name!r} must lie between 0 and 1, such as q=0.9.")
    if y is None or not np.isfinite(y).all():
        raise ValueError(f"The data of {rv.name!r} must be fixed and finite. Drop the other rows.")
    is_seen = np.ones(y.shape, dtype=bool)
    if isinstance(rv.owner.op, PartialObservedRV):
        is_seen = ~evaluate([rv.owner.inputs[1]])[0].astype(bool)
    level = np.broadcast_to(level.astype(float).round(6), is_seen.shape).ravel()
    sides = _sides(rv.name, y, is_seen, unwrap(whole_variable(rv))[2])
    return QuantileLikelihood(rv, y.astype(float), level, is_seen, sides)


def _sides(name: str, y: Array, is_seen: Array, bounds: list[Tensor]) -> Array:
    """Return 1 for each value that is censored on the right, -1 on the left, and else 0."""
    if not bounds:
        return np.zeros(y.size, int)
    limits = [fixed_value(bound) for bound in bounds]
    if any(limit is None for limit in limits):
        raise ValueError(f"The limits at which {name!r} is censored must be fixed.")
    lower, upper = (np.broadcast_to(np.asarray(bound), is_seen.shape)[is_seen] for bound in limits)
    values = y.ravel()
    if np.any((values < lower) | (values > upper)):
        raise ValueError(f"{name!r} has values beyond its limits. Record those at the limit.")
    sides = (values == upper).astype(int) - (values == lower)
    if np.mean(sides == 0) < _LEAST_SEEN:
        raise ValueError(
            f"Nearly all rows of {name!r} are censored. Put them in one pm.Censored with the rows "
            "that were seen, whose limit may be np.inf."
        )
    return sides
