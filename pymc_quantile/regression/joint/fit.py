"""Fit the joint model, within a budget of gradients."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Options
from pymc_quantile.regression.joint import curve_prior, curves, model, nuts
from pymc_quantile.regression.joint.conditional import Conditional
from pymc_quantile.regression.joint.likelihood import StandardRows
from pymc_quantile.regression.joint.start import find_start, plain_geometry
from pymc_quantile.regression.laws import labelling
from pymc_quantile.regression.tables import cures
from pymc_quantile.regression.tables.preparation import Prepared, merge_rows
from pymc_quantile.reporting import labels
from pymc_quantile.samples.sample import SortedSample

_RERUN_THIN = 4
_HOPELESS_R_HAT = 1.3  # Chains so far apart would not meet in a longer run either.
_POINT_MASS_SHARE = 0.15  # of the rows, beyond what rounding explains


class JointFit(NamedTuple):
    """A joint fit's law, its sampler's stats, and the lines to print."""

    law: Conditional
    sample_stats: xr.Dataset
    description: dict[str, str]


def tree_depth(rows: int) -> int:
    """Return the limit on NUTS's trees. Each gradient passes over the rows, so many get less."""
    return 8 if rows <= 1000 else 7 if rows <= 10_000 else 6


def fit_joint(prepared: Prepared, has_varying_slopes: bool, options: Options) -> JointFit:
    """Sample the joint model, with the user's `options`, and again if the chains fall short."""
    training = prepared.training
    rows = standard_rows(prepared)
    sizes = [len(known) for known in training.design.factors.values()]
    size = rows.weights.sum()
    terms = rows.x.shape[1]
    _warn_of_data(prepared, size, terms + 1)
    varying = terms if has_varying_slopes else 0
    levels = curve_prior.default_levels(size, varying)
    start = find_start(rows, plain_geometry(curves.knot_logits(levels), varying, sizes))
    floor = start.geometry.floor
    sample: Callable[..., tuple[dict[str, Array], xr.Dataset]]
    if set(options) <= set(nuts.OPTIONS):
        sample = partial(nuts.sample, start)
    else:
        sample = partial(model.sample, model.build_model(rows, varying, sizes, levels, floor))

    def attempt(**settings: Any) -> tuple[Conditional, xr.Dataset, labels.Diagnostics]:
        named, stats = sample(**(settings | options))
        posterior = labelling.label_posterior(named, training, levels)
        posterior = labelling.with_coefficients(posterior, Conditional(training, posterior, floor))
        checked = [values for values in posterior.data_vars.values() if values.size]
        return Conditional(training, posterior, floor), stats, labels.Diagnostics.of(checked, stats)

    depth = tree_depth(len(rows.x))
    budget = 2**depth - 1
    law, stats, diagnostics = attempt(depth=depth)
    steps = float(stats["n_steps"].mean()) if "n_steps" in stats else 0.0
    thin = _RERUN_THIN if diagnostics.ess < 1000 else 1
    # The second run keeps within the same budget, so it is made only if that leaves it room.
    is_spent = 1.5 * steps * thin > budget
    at_defaults = not {"draws", "tune", "chains"} & set(options)
    falls_short = not diagnostics.is_good and diagnostics.r_hat < _HOPELESS_R_HAT
    if rerun := at_defaults and falls_short and not is_spent:
        logging.getLogger("pymc").info("The chains fell short of the checks. Sampling again.")
        accept = 0.97 if diagnostics.diverges else 0.92
        law, stats, diagnostics = attempt(thin=thin, target_accept=accept, depth=depth - (thin > 1))

    description = _describe_model(levels, floor, varying, bool(sizes))
    description["sampling"] = diagnostics.report()
    if rerun:
        description["sampling"] += " (in a second, more careful run)"
    if is_spent and not diagnostics.is_good and (at_defaults or 1.5 * steps > budget):
        advice = cures.advice(
            cures.log_of_response(prepared.training.design),
            "add the terms that tell clusters apart",
            'use method="robust"',
        )
        checks.warn(
            f"The joint model stopped at its budget of {budget} gradient evaluations a draw. "
            f"Slow chains mean that the data defy it. {advice}",
            checks.ConvergenceWarning,
        )
    return JointFit(law, stats, description)


def standard_rows(prepared: Prepared) -> StandardRows:
    """Return the distinct rows, with whitened covariates and a standardised response."""
    training = prepared.training
    design = training.design
    scaling = training.scaling
    rows, units = prepared.distinct or merge_rows(
        [design.y, *design.groups.T, *design.x.T], training.units
    )
    x = scaling.covariates(design.x[rows])
    ends = np.array([training.lower[rows], training.upper[rows]])
    ends = (ends - scaling.baseline(x)) / scaling.spread
    # Rounding off the last digits gives the same chains whatever the units were.
    low, high = np.round(ends, 8)
    return StandardRows(
        low, high, units.counts, np.ascontiguousarray(np.round(x, 8)), design.groups[rows]
    )


def _warn_of_data(prepared: Prepared, size: float, terms: int) -> None:
    """Warn if the rows are few for the terms, or if the response has a point mass."""
    training = prepared.training
    if size < 10 * terms:
        checks.warn(
            f"{size:g} rows are few for {terms} terms. The priors will shape the outer quantiles."
        )
    widths = training.upper - training.lower
    widest = widths[np.isfinite(widths)].max() / training.scaling.spread
    _warn_of_point_mass(prepared.events, training.design.response, widest)


def _warn_of_point_mass(events: SortedSample, name: str, relative_width: float) -> None:
    """Warn of a point mass that rounding to this `relative_width` does not explain."""
    bins = events.bins()
    is_point_mass = bins.is_point_mass(_POINT_MASS_SHARE + relative_width, 0)
    for end, neighbour in ((0, 1), (-1, -2)) if len(bins.weight) > 1 else ():
        # A limit or a top code: even a small point mass can make an end cell collapse.
        is_point_mass[end] |= bins.weight[end] > 5 * bins.weight[neighbour]
    sizes = bins.tied * is_point_mass
    if sizes.max() >= 10:
        checks.warn(
            f"{sizes.max() / events.size:.1%} of `{name}` equals {bins.low[sizes.argmax()]:g}, "
            "which no density can fit. Mark those rows as `censored` if that value is a limit, "
            'give the `resolution`, or use method="robust".'
        )


def _describe_model(levels: Array, floor: Array, varying: int, has_groups: bool) -> dict[str, str]:
    """Return the lines on the model and its priors that printing a fit shows."""
    model = f"constant slopes; {len(levels)} knots"
    if varying:
        floors = " to ".join(f"{value:g}" for value in np.unique(floor))
        model = f"slopes vary with the level; {len(levels)} knots, link floor {floors}"
    names = ("departure from the normal", "each term's change of spread and shape")
    means = curve_prior.scale_layout(len(levels), varying)[1]
    priors = [
        f"location ~ Normal(0, {curve_prior.MEDIAN_SD:g})",
        *(f"{name} ~ Exponential(mean {mean:g})" for name, mean in zip(names, means)),
        f"Pareto tails ~ LogNormal({curve_prior.LOG_TAIL_MEAN:g}, {curve_prior.LOG_TAIL_SD:g})",
    ]
    if has_groups:
        priors.append(f"sd of random intercepts ~ Exponential(mean {curve_prior.GROUP_SCALE:g})")
    assumes = "that every quantile is linear in the terms, with a smooth density between them"
    return {
        "model": model,
        "assumes": assumes,
        "priors, on standardised data": "".join(f"\n    {line}" for line in priors),
    }
