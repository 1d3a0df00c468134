"""Checks on the data that a likelihood is given."""

import hashlib

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import convert_observed_data
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_quantile.common.checks import as_numbers, gathered, warn
from pymc_quantile.common.types import Array, Column, Options
from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor, TensorLike
from pymc_quantile.pyramids.distributions.by_pyramid import is_constant_within
from pymc_quantile.pyramids.distributions.graphs import (
    as_float,
    fixed_value,
    random_ancestors,
)
from pymc_quantile.pyramids.distributions.law import PyramidLaw
from pymc_quantile.pyramids.distributions.support import check_support
from pymc_quantile.pyramids.maths.point_masses import rows_by_pyramid, tie_widths
from pymc_quantile.samples.coarseness import warn_if_coarse
from pymc_quantile.samples.sample import SortedSample

_MOST_KNOTS = {False: 5, True: 15}  # round a regression, if linear and if smooth
_FEWEST_ON_POINT_MASS = 8  # Fewer values can meet by chance where rounded values are sparse.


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


def check_against(law: PyramidLaw, values: Array, *, substitute: bool) -> None:
    """Refuse data that the likelihood cannot have produced, and warn of ties."""
    index = fixed_value(law.pyramid_index)
    weights = fixed_value(law.weights)
    resolution = fixed_value(law.resolution)
    for name, column in (("weights", weights), ("resolution", resolution), ("q", index)):
        try:
            np.broadcast_to(0 if column is None else column, values.shape)
        except ValueError:
            raise ValueError(
                f"`{name}` does not match the shape {values.shape} of `observed`. "
                "Give one entry a row" + (", as in q[group]." if name == "q" else ".")
            ) from None
    weights = np.where(np.isnan(values), 0.0, 1.0 if weights is None else weights)
    check_support(law, values, weights > 0)
    if resolution is None:
        return
    columns = np.broadcast_arrays(values, resolution, weights, 0 if index is None else index)
    values, resolution, weights, index = (column[weights > 0] for column in columns)
    has_one_base = all(law.base.type.broadcastable)
    if has_one_base and np.count_nonzero(resolution == 0) > 1 and np.ptp(values) == 0:
        raise ValueError("`observed` is constant. If it was rounded, give the `resolution`.")
    if substitute:
        _warn_of_coarse_rounding(values, resolution, weights, index)
    elif len(values):
        _warn_of_ties(values, resolution, weights, index, has_one_base)


def _warn_of_coarse_rounding(
    values: Array, resolution: Array, weights: Array, index: Array
) -> None:
    """Warn if the substitute likelihood would take a bracket's even spread for data."""
    with gathered():
        for rows in rows_by_pyramid(index) if resolution.any() else []:
            warn_if_coarse(values[rows], resolution[rows], weights[rows], "SubstituteLikelihood")


def _warn_of_ties(
    values: Array, resolution: Array, weights: Array, index: Array, has_one_base: bool
) -> None:
    """Warn of ties onto which a cell of the exact likelihood can shrink, and name their cure.

    Rounding explains ties on a grid. A point mass is a tie that no rounding explains.
    """
    is_exact = resolution == 0
    step = SortedSample(values[is_exact], weights[is_exact]).resolution() if is_exact.any() else 0
    rounding = np.where(is_exact, step, resolution)
    on_point_mass = tie_widths(values, rounding, weights, index) > rounding
    distinct = np.unique((values + 1j * index)[is_exact])
    tied, places = np.unique(values[on_point_mass], return_inverse=True)
    counts = np.bincount(places, weights[on_point_mass])
    if counts.max(initial=0) >= _FEWEST_ON_POINT_MASS:
        cure = "SubstituteLikelihood, which finds the quantiles on ties"
        warn(
            f"{counts.max():g} of the observed values are tied at {tied[counts.argmax()]:g}, more "
            "than their `resolution` explains. A cell can shrink onto such a point mass, and the "
            f"quantiles are then too certain. Use {cure if has_one_base else 'pq.PyramidNormal'}, "
            "or pm.Censored if that value is a limit."
        )
    elif has_one_base and (len(distinct) < is_exact.sum() or np.any(weights[is_exact] > 1)):
        warn(
            "`observed` has tied values. A cell can shrink onto a tie, which makes the posterior "
            f"improper. Pass `resolution={f'{step:g}' if step else ''}`, the width that the values "
            "were rounded to."
        )


def fingerprint(values: Array | None) -> str:
    """Return a short text that tells these data from any others, or from none."""
    if values is None:
        return "unobserved"
    return hashlib.sha256(values.astype(np.float64).tobytes()).hexdigest()


def check_present_data(law: PyramidLaw, value: Tensor, *, substitute: bool) -> None:
    """Check a model's variable against the value that its logp is being built for.

    `pm.observe` and `pm.set_data` give a variable data without asking it. So does `pm.CustomDist`.
    Any other `.dist` is left alone, as a wrapper such as `pm.Censored` changes what values mean.
    """
    if law.form.checked_data is None or not internals.scoring_a_model():
        return
    if substitute and list(explicit_graph_inputs([value])):
        raise ValueError(
            "A SubstituteLikelihood needs `observed` values that no other variable changes. It "
            "scores counts and is no density, so it cannot be a prior, nor be shifted or scaled. "
            "Use PyramidLikelihood for an unobserved variable, and put any parameters into `base`."
        )
    values = observed_values(value)
    if values is None or fingerprint(values) == law.form.checked_data:
        return
    weights = fixed_value(law.weights)
    if weights is not None and np.any(np.isnan(values) & (weights > 0)):
        raise ValueError(
            "The data have NaN, which pm.observe and pm.set_data cannot impute. Drop those rows."
        )
    if not internals.computing_log_likelihood():  # Held-out values may well be impossible.
        check_against(law, values, substitute=substitute)


def has_slopes(law: PyramidLaw) -> bool:
    """Return whether random parameters of the base vary among the rows of one pyramid."""
    if all(law.base.type.broadcastable):
        return False
    random = [tensor for tensor in law.base_inputs if random_ancestors([tensor])]
    return not all(is_constant_within(tensor, law.pyramid_index) for tensor in random)


def require_one_base_each(law: PyramidLaw) -> None:
    """Refuse a base whose random parameters vary among the rows of one pyramid."""
    if has_slopes(law):
        raise ValueError(
            "`base` has random parameters that vary by observation within one pyramid. The "
            "substitute likelihood sees only each pyramid's pooled counts, which cannot identify a "
            "slope: for any slope, some knots fit equally well. Use PyramidLikelihood for "
            "covariates. For a base for each group, give each a pyramid too, as in q[group]."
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


def warn_of_many_knots(law: PyramidLaw) -> None:
    """Warn if a base that varies by row has so many knots that slopes would be too certain.

    A slope can line the residuals up with the bumps of a rough density.
    """
    if len(law.form.levels) > _MOST_KNOTS[law.form.smooth] and has_slopes(law):
        warn(
            f"With {len(law.form.levels)} {'smooth' if law.form.smooth else 'linear'} knots round "
            "a base that varies by row, slopes are too certain: 90% intervals can cover under "
            '80%. Use pq.PyramidNormal, or a few knots with interpolation="smooth".'
        )
