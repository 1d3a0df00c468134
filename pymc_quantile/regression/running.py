"""Run either method, and gather what it found: its law, its `.idata`, and the lines to print."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from pymc_quantile.common import checks
from pymc_quantile.common.types import Options, TraceGroups
from pymc_quantile.designs import dependence
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.laws.law import Law
from pymc_quantile.regression.robust.fit import SamplerOptions, fit_robust
from pymc_quantile.regression.tables.index import trace_labels
from pymc_quantile.regression.tables.preparation import Prepared
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting import labels


def robust(prepared: Prepared, source: Source | None, options: Options) -> Fit:
    """Fit by the robust method, with the user's `options` for the sampler."""
    if unused := sorted(set(options) - {*checks.INDEPENDENT_OPTIONS, "idata_kwargs"}):
        checks.warn(
            f"The robust method runs no NUTS, so {unused} have no effect. Leave them out, or pass "
            'method="joint".'
        )
    law, pivots, lines = fit_robust(prepared, SamplerOptions.of(options), source)
    _check_dates(law)
    if "ties" in prepared.description:
        ties = prepared.description["ties"]
        lines["ties"] = f"{ties}; the quantiles are those of the values as recorded"
    axes = dict(zip(labels.SAMPLE_DIMS, map(np.arange, pivots.shape)))

    def groups() -> TraceGroups:
        from pymc_quantile.regression.robust_trace import robust_groups

        return robust_groups(law, pivots)

    return Fit(law, axes, groups, lines)


def _check_dates(law: Law) -> None:
    """Warn if the rows have a date index and dependent residuals, but no `time`."""
    training = law.training
    if not training.units.is_dependent and (dates := dependence.dates_of(training.index)):
        with checks.quietly():
            median = law.mean_predictors(training.design.frame, np.array([0.5]))[:, 0]
        dependence.warn_if_dependent(*dates, training.scores(training.design.y - median))


def joint(prepared: Prepared, has_varying_slopes: bool, options: Options) -> Fit:
    """Fit the joint model, and check it against the data. Only this method imports PyMC."""
    from pymc_quantile.regression.checks.joint_fit import check_fit
    from pymc_quantile.regression.joint.fit import fit_joint

    options = {name: value for name, value in options.items() if name != "idata_kwargs"}
    law, stats, lines = fit_joint(prepared, has_varying_slopes, options)
    _check_dates(law)
    lines["fit check"] = check_fit(law, prepared)
    return Fit.of(law, {"posterior": law.posterior, "sample_stats": stats}, lines)


def finished(fit: Fit, lines: dict[str, str], seconds: float) -> Fit:
    """Return the fit with what both methods have: these first `lines`, its data and its time."""
    make_groups = partial(_with_data, fit.make_groups, fit.training, seconds)
    return replace(fit, make_groups=make_groups, lines=lines | fit.lines)


def _with_data(
    make_groups: Callable[[], TraceGroups], training: Training, seconds: float
) -> TraceGroups:
    """Build the trace's groups, and add the observed responses and the time that the fit took."""
    groups = make_groups()
    groups["posterior"].attrs["sampling_time"] = seconds
    if training.whole is None:
        name = training.design.response.replace("/", " over ")  # netCDF reads a slash as a path
        if name in (*labels.SAMPLE_DIMS, "obs", "cluster", "repeat"):  # xarray's dims
            name = f"observed {name}"
        labelled = {"obs": trace_labels(training.index, len(training.weights))}
        groups["observed_data"] = xr.Dataset({name: ("obs", training.design.y)}, labelled)
    return groups
