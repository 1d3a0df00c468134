"""Find a model's quantile likelihoods, and the rows that they score."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from scipy import special

from pymc_quantile.calibrated.loss import LossRV
from pymc_quantile.calibrated.tuning import Rows
from pymc_quantile.common.check_loss import normal_density
from pymc_quantile.common.types import Array, Column, Tensor
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.units import Units
from pymc_quantile.distributions.form import unwrap
from pymc_quantile.distributions.graphs import evaluate, fixed_value
from pymc_quantile.normal_centred.rv import NormalRV, ScoreLaw

_FEWEST_BEYOND = 5  # rows; fewer cannot show the density at a quantile


class Parameters(NamedTuple):
    """`rate` is the weight that the user's likelihood gives to the check loss."""

    mu: Tensor
    level: Tensor
    rate: Tensor


class Likelihood(NamedTuple):
    """An observed variable. `is_seen` has the shape of its data, missing values included."""

    variable: Tensor
    y: Array
    level: Array
    is_seen: Array

    @property
    def name(self) -> str:
        return self.variable.name.removesuffix("" if self.is_seen.all() else "_observed")

    def by_row(self, tensor: Tensor) -> Tensor:
        """One value for each value of `y`, as a vector."""
        flat = (tensor + np.zeros(self.is_seen.shape)).ravel()
        return flat if self.is_seen.all() else flat[np.flatnonzero(self.is_seen)]


def _inner(rv: Tensor) -> Tensor:
    is_wrapped = isinstance(rv.owner.op, PartialObservedRV | MinibatchRandomVariable)
    return rv.owner.inputs[0] if is_wrapped else rv


def parameters_of(rv: Tensor) -> Parameters | None:
    """Those of an asymmetric Laplace or a `PyramidNormal`, inside any wrapper."""
    op, inputs, _ = unwrap(_inner(rv))
    if isinstance(op, pm.AsymmetricLaplace.rv_type):
        b, kappa, mu = inputs[2:5]
        kappa = kappa.astype("float64")
        return Parameters(mu, kappa**2 / (1 + kappa**2), b * (kappa + 1 / kappa))
    if isinstance(op, NormalRV):
        law, level = ScoreLaw(op.form, *inputs[2:]), op.form.level
        density = normal_density(special.ndtri(level))
        return Parameters(law.mu, pt.constant(level), density / (level * (1 - level) * law.sigma))
    return None


def find_likelihoods(model: pm.Model) -> list[Likelihood]:
    """All that can be calibrated. One that cannot is refused, and never passed over."""
    if any(isinstance(rv.owner.op, LossRV) for rv in model.observed_RVs):
        raise ValueError("This model is calibrated already. Pass the model that it came from.")
    found = [_read(model, rv, own) for rv in model.observed_RVs if (own := parameters_of(rv))]
    if not found:
        raise ValueError(
            "The model has no observed pm.AsymmetricLaplace or pq.PyramidNormal variable to "
            f"calibrate. Its observed variables are {[rv.name for rv in model.observed_RVs]}. Add "
            'one, such as pm.AsymmetricLaplace("y", mu=mu, b=1, q=0.9, observed=y).'
        )
    return found


def _read(model: pm.Model, rv: Tensor, parameters: Parameters) -> Likelihood:
    if isinstance(rv.owner.op, MinibatchRandomVariable):
        raise ValueError(
            f"{rv.name!r} is minibatched, and calibrating needs all of its rows at once. Drop "
            "pm.Minibatch and `total_size`."
        )
    if unwrap(_inner(rv))[2]:
        raise ValueError(
            f"{rv.name!r} is censored or truncated, which a calibrated loss cannot score. For "
            "censored rows, use pq.fit_regression(..., censored=...)."
        )
    level, y = fixed_value(parameters.level), fixed_value(pt.as_tensor(model.rvs_to_values[rv]))
    if level is None:
        raise ValueError(
            f"The level of {rv.name!r} is random, so `mu` is no one quantile. Give `q` or `kappa` "
            "a fixed value."
        )
    if not np.all((level > 0) & (level < 1)):
        raise ValueError(f"The level of {rv.name!r} must lie between 0 and 1, such as q=0.9.")
    if y is None or not np.isfinite(y).all():
        raise ValueError(f"The data of {rv.name!r} must be fixed and finite. Drop the other rows.")
    is_seen = np.ones(y.shape, dtype=bool)
    if isinstance(rv.owner.op, PartialObservedRV):
        is_seen = ~evaluate([rv.owner.inputs[1]])[0].astype(bool)
    level = np.broadcast_to(level.astype(float).round(6), is_seen.shape)[is_seen]
    return Likelihood(rv, y.astype(float), level, is_seen)


def read_rows(
    likelihoods: list[Likelihood], clusters: Column | None, sampling_weights: Column | None
) -> tuple[Rows, dict[str, str]]:
    """The rows end to end, and lines that describe how they were sampled.

    Levels with equally many rows are taken to score the same rows, in the same order.
    """
    y, level = (
        np.concatenate([own.ravel() for own in column]) for column in [*zip(*likelihoods)][1:3]
    )
    weights, units, parts, start = np.zeros(len(y)), np.zeros(len(y), dtype=int), [], 0
    first_unit: dict[int, int] = {}
    description: dict[str, str] = {}
    for likelihood in likelihoods:
        for value in np.unique(likelihood.level):
            part = start + np.flatnonzero(likelihood.level == value)
            own, is_kept, size = _units(likelihood, value, clusters, sampling_weights)
            description |= own.size.check()
            _require_rows_beyond(likelihood.name, value, own.size.effective_rows)
            codes = (
                _positions(likelihood, value)[0][is_kept] if own.clusters is None else own.clusters
            )
            weights[part[is_kept]] = own.weights / is_kept.mean()
            units[part[is_kept]] = codes + first_unit.setdefault(size, sum(first_unit))
            parts.append(part)
        start += likelihood.y.size
    return Rows(y, level, weights, units, parts, clusters is not None), description


def _positions(likelihood: Likelihood, level: float) -> tuple[Array, int]:
    """Where a level's rows stand among those with missing values too, and how many those are."""
    is_own, count = likelihood.level == level, len(np.unique(likelihood.level))
    seen = np.flatnonzero(likelihood.is_seen)[is_own]
    if count == 1:
        return seen, likelihood.is_seen.size
    return np.arange(len(seen)), len(seen)


def _units(likelihood: Likelihood, level: float, *given: Column | None) -> tuple[Units, Array, int]:
    """The arguments may have a value for each row of a level, or for each of the variable's."""
    (rows, size), whole = _positions(likelihood, level), likelihood.is_seen.size
    columns = []
    for name, column in zip(("clusters", "sampling_weights"), given):
        values = None if column is None else np.asarray(column).ravel()
        if isinstance(column, str) or (values is not None and len(values) not in (size, whole)):
            raise ValueError(
                f"`{name}` must be an array with one value for each of the {size} rows of "
                f"{likelihood.name!r}."
            )
        seen = np.flatnonzero(likelihood.is_seen)[likelihood.level == level]
        columns.append(None if values is None else values[rows if len(values) == size else seen])
    own, is_kept = Units.read(Sampling(None, columns[1], columns[0]), np.ones(len(rows), bool))
    return own, is_kept, size


def _require_rows_beyond(name: str, level: float, rows: float) -> None:
    if (beyond := rows * min(level, 1 - level)) < _FEWEST_BEYOND - 1e-6:
        raise ValueError(
            f"Too few rows of {name!r} lie beyond level {level:g}: about {beyond:.1f} of "
            f"{rows:,.0f}, and calibrating needs {_FEWEST_BEYOND}. Use more rows, or a level "
            "nearer 0.5."
        )
