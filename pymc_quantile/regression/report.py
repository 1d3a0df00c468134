"""Run either method, and gather what it found: its law, its `.idata`, and the lines to print."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.designs import dependence
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.laws.law import Law
from pymc_quantile.regression.robust.fit import Settings, fit_robust
from pymc_quantile.regression.tables.preparation import Prepared
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting import labels

Groups = dict[str, xr.Dataset]


class Fit(NamedTuple):
    """`axes` are the chains and draws. The `groups` of `.idata` are built when first wanted."""

    law: Law
    axes: dict[str, Array]
    groups: Callable[[], Groups]
    description: dict[str, str]

    @classmethod
    def of(cls, law: Law, groups: Groups, description: dict[str, str]) -> "Fit":
        return cls(law, labels.sample_axes(groups["posterior"]), groups.copy, description)


def robust(prepared: Prepared, source: Source | None, options: dict[str, Any]) -> Fit:
    """`options` are the user's, for the sampler."""
    if unused := sorted(set(options) - {*checks.INDEPENDENT_OPTIONS, "idata_kwargs"}):
        checks.warn(
            f"The robust method runs no NUTS, so {unused} have no effect. Leave them out, or pass "
            'method="joint".'
        )
    law, pivots, lines = fit_robust(prepared, Settings.of(options), source)
    _check_dates(law)
    if "ties" in prepared.description:
        lines["ties"] = (
            f"{prepared.description['ties']}; the planes are those of the values as recorded"
        )
    axes = dict(zip(labels.SAMPLE_DIMS, map(np.arange, pivots.shape)))

    def groups() -> Groups:
        from pymc_quantile.regression.derived import robust_groups

        return robust_groups(law, pivots)

    return Fit(law, axes, groups, lines)


def _check_dates(law: Law) -> None:
    training = law.training
    if not training.units.is_dependent and (dates := dependence.dates_of(training.index)):
        with checks.quietly():
            median = law.mean_planes(training.design.frame, np.array([0.5]))[:, 0]
        dependence.warn_if_dependent(*dates, training.scores(training.design.y - median))


def joint(prepared: Prepared, vary: bool, options: dict[str, Any]) -> Fit:
    """Only this method imports PyMC."""
    from pymc_quantile.regression.fit_check import check_fit
    from pymc_quantile.regression.joint.fit import fit_joint

    law, stats, lines = fit_joint(
        prepared, vary, {k: v for k, v in options.items() if k != "idata_kwargs"}
    )
    _check_dates(law)
    lines["fit check"] = check_fit(law, prepared)
    return Fit.of(law, {"posterior": law.posterior, "sample_stats": stats}, lines)


def finished(fit: Fit, description: dict[str, str], seconds: float) -> Fit:
    """With the lines and the groups that both methods have."""
    groups = partial(_with_data, fit.groups, fit.law.training, seconds)
    return fit._replace(groups=groups, description=description | fit.description)


def _with_data(make_groups: Callable[[], Groups], training: Training, seconds: float) -> Groups:
    groups = make_groups()
    groups["posterior"].attrs["sampling_time"] = seconds
    if training.whole is None:
        name = training.design.response.replace("/", " over ")  # netCDF reads a slash as a path
        if name in (*labels.SAMPLE_DIMS, "obs", "cluster", "repeat"):  # xarray's dims
            name = f"observed {name}"
        labelled = {"obs": _plain_labels(training)}
        groups["observed_data"] = xr.Dataset({name: ("obs", training.design.y)}, labelled)
    return groups


def _plain_labels(training: Training) -> Array:
    """ArviZ and netCDF need distinct numbers or texts."""
    index = training.index
    if (
        index is None
        or not index.is_unique
        or index.inferred_type not in ("integer", "floating", "string")
    ):
        return np.arange(len(training.weights))
    return np.array(index.tolist()) if index.inferred_type == "string" else np.asarray(index)
