"""Checks on the data that a likelihood is given."""

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import convert_observed_data

from pymc_quantile.common.checks import as_numbers, warn
from pymc_quantile.common.types import Array, Column, Options
from pymc_quantile.interop.tensors import Tensor, TensorLike
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.graphs import (
    as_float,
    evaluate,
    fixed_value,
    random_ancestors,
)
from pymc_quantile.pyramids.distributions.law import Law
from pymc_quantile.pyramids.maths.families import POSITIVE_FAMILIES

_MOST_KNOTS = {False: 5, True: 15}  # round a regression, if linear and if smooth
_LEAST_HEAP = 5  # tied values


def nonnegative(value: TensorLike | None, name: str, default: float) -> Tensor:
    """Return `weights` or `resolution` as a tensor, checked if its value is known."""
    tensor = as_float(default if value is None else value)
    known = fixed_value(tensor)
    if known is not None and not np.all(np.isfinite(known) & (known >= 0)):
        raise ValueError(f"`{name}` must be finite and not negative. Correct or drop those rows.")
    return tensor


def observed_values(observed: Column | Tensor) -> Array | None:
    """Return the data as floats, with NaN where they are missing, or None if they are symbolic."""
    if isinstance(observed, pt.TensorVariable):
        observed = fixed_value(observed)
        if observed is None:
            return None
    shape = np.shape(observed)
    flat = observed if len(shape) == 1 else np.ravel(observed)
    array = as_numbers(flat, "observed", finite=False).reshape(shape)
    if np.isinf(array).any():
        raise ValueError("`observed` has infinite values. Drop them, or use pm.Censored.")
    return array


def as_observed(observed: Column | Tensor, values: Array | None) -> TensorLike:
    """Return what to hand to PyMC: the user's tensor, or the clean array with its gaps masked."""
    return observed if isinstance(observed, pt.TensorVariable) else convert_observed_data(values)


def check_against(law: Law, values: Array, *, substitute: bool) -> None:
    """Refuse data that the likelihood cannot have produced, and warn of ties."""
    pyramid_index = fixed_value(law.pyramid_index)
    weights = fixed_value(law.weights)
    resolution = fixed_value(law.resolution)
    for name, column in (("weights", weights), ("resolution", resolution), ("q", pyramid_index)):
        try:
            np.broadcast_to(0 if column is None else column, values.shape)
        except ValueError:
            raise ValueError(
                f"`{name}` does not match the shape {values.shape} of `observed`. "
                "Give one entry a row" + (", as in q[group]." if name == "q" else ".")
            ) from None
    seen = ~np.isnan(values) & (True if weights is None else weights > 0)
    _check_support(law, values, seen)
    if not all(law.base.type.broadcastable) or resolution is None:
        return
    exact = seen & (resolution == 0)
    sample = values[exact]
    if len(sample) > 1 and np.ptp(values[seen]) == 0:
        raise ValueError("`observed` is constant. If it was rounded, give the `resolution`.")
    pyramids = np.broadcast_to(0 if pyramid_index is None else pyramid_index, values.shape)[exact]
    counts = np.broadcast_to(1.0 if weights is None else weights, values.shape)[exact]
    keys, tie = np.unique(sample + 1j * pyramids, return_inverse=True)
    ties = np.bincount(tie, counts)
    if substitute:
        _warn_of_heaps(keys.real, ties, np.bincount(pyramids, counts)[keys.imag.astype(int)])
    elif len(keys) < len(sample) or np.any(counts > 1):
        warn(
            "`observed` has tied values. A cell can shrink onto a tie, which makes the posterior "
            "improper. Pass `resolution=`, the width that the values were rounded to."
        )


def _warn_of_heaps(values: Array, ties: Array, totals: Array) -> None:
    """Warn if so many values are tied that a knot's interval may miss them.

    A knot cannot sit on a heap, which matters once it outweighs the sd of the count below it.
    """
    sds = np.sqrt(totals) / 2
    sizes = np.where(ties >= _LEAST_HEAP, ties / sds, 0)
    if sizes.max(initial=0) > 1:
        worst = sizes.argmax()
        warn(
            f"{ties[worst]:g} of the observed values equal {values[worst]:g}. A knot cannot sit on "
            "such a heap, so its interval may just miss it. If the values were rounded, pass "
            "`resolution=`. Otherwise use `fit_quantiles`, which makes a heap a point mass."
        )


def _check_support(law: Law, values: Array, seen: Array) -> None:
    """Raise an error if any value that was `seen` lies outside the base's support."""
    if not random_ancestors([*law.base_inputs, law.resolution]):
        if any(fixed_value(tensor) is None for tensor in law.base_inputs):
            return
        outside = np.isneginf(evaluate([law.unit_interval(as_float(values))[2]])[0])
    elif bases.family_of(law.base) in POSITIVE_FAMILIES:
        outside = values < 0
    else:
        return
    if np.any(outside & seen):
        raise ValueError(
            f"`observed` has {np.sum(outside & seen)} values outside the support of `base`, "
            f"such as {values[outside & seen][0]:g}. The default base is uniform on [0, 1]; "
            "pass one that covers the data, such as base=pm.Normal.dist(mu, sigma)."
        )


def is_unsized(kwargs: Options) -> bool:
    """Return whether a distribution's arguments leave its shape open."""
    return all(kwargs.get(key) is None for key in ("shape", "size", "dims"))


def unweigh_missing(kwargs: Options, values: Array) -> None:
    """Set the `weights` of the missing values to one, in these arguments.

    An imputed value is one draw. Its density to any other power would count as evidence.
    """
    if kwargs.get("weights") is not None and np.isnan(values).any():
        kwargs["weights"] = pt.switch(np.isnan(values), 1.0, as_float(kwargs["weights"]))


def warn_of_many_knots(law: Law) -> None:
    """Warn if a base that varies by row has so many knots that slopes would be too certain.

    A slope can line the residuals up with the bumps of a rough density.
    """
    by_row = [tensor for tensor in law.base_inputs if not all(tensor.type.broadcastable)]
    if len(law.form.levels) > _MOST_KNOTS[law.form.smooth] and random_ancestors(by_row):
        warn(
            f"With {len(law.form.levels)} {'smooth' if law.form.smooth else 'linear'} knots round "
            "a base that varies by row, slopes are too certain: 90% intervals can cover under "
            '80%. Use pq.PyramidNormal, or a few knots with interpolation="smooth".'
        )
