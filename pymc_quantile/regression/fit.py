"""Quantile regression in one call."""

import inspect
import logging
import sys
import time
from collections import ChainMap
from collections.abc import Callable
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr

from pymc_quantile.common import compat, labels
from pymc_quantile.common.checks import require_choice
from pymc_quantile.common.types import Array
from pymc_quantile.regression.data.preparation import prepare
from pymc_quantile.regression.joint import curve_prior, curves
from pymc_quantile.regression.joint import model as graphs
from pymc_quantile.regression.joint import nuts as regression_nuts
from pymc_quantile.regression.joint.report import describe_model, label_posterior
from pymc_quantile.regression.joint.start import find_start, plain_geometry
from pymc_quantile.regression.result import QuantileRegression

_RERUN_THIN = 4
_HOPELESS_R_HAT = 1.3  # Chains so far apart would not meet in a longer run either.


def fit_regression(
    formula: str,
    data: Any,
    *,
    slopes: str = "varying",
    weights: Any = None,
    resolution: Any = None,
    censored: Any = None,
    **sample_kwargs: Any,
) -> QuantileRegression:
    """Every conditional quantile from one fit, never crossing. Print the result to see the model.

    Parameters
    ----------
    formula : str
        Such as `"np.log(wage) ~ education * region + bs(age, df=5) + (1 | firm)"`.
    data : DataFrame or dict
        pandas or Polars. Rows with missing values are dropped, with a warning that counts them.
    slopes : {"varying", "constant"}
        Whether slopes change with the level. "constant" is the paper's §9.2: one plane, and errors
        from one pyramid centred on the normal.
    weights : array_like or column name, optional
        How many times each row was seen.
    resolution : float, array_like or column name, optional
        The width that the response was rounded to; detected by default.
    censored : array_like or column name, optional
        Booleans (true: right-censored), or "left", "none" and "right".
    **sample_kwargs
        As for `pm.sample`; 4 chains of 1,000 draws by default. `draws`, `tune`, `chains`, `cores`,
        `random_seed`, `progressbar` and `target_accept` keep the precompiled path. Any other
        option sends the same model through `pm.sample`, which must compile it first. If the
        default run falls short of the convergence checks, a longer, thinned one replaces it.

    Examples
    --------
    >>> fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel())
    >>> fit.summary([0.1, 0.5, 0.9])
    """
    require_choice(slopes, "slopes", ("varying", "constant"))
    known = {*inspect.signature(pm.sample).parameters, *regression_nuts.OPTIONS, "nuts"}
    if unknown := set(sample_kwargs) - known:
        raise TypeError(f"fit_regression got {sorted(unknown)}, which pm.sample does not take.")
    caller = sys._getframe(1)
    prepared = prepare(
        formula, data, weights, resolution, censored, ChainMap(caller.f_locals, caller.f_globals)
    )
    rows, design = prepared.rows, prepared.training.design
    sizes = [len(known) for known in design.factors.values()]
    size, terms, began = rows.weights.sum(), rows.x.shape[1], time.perf_counter()
    sample_kwargs.pop("compute_convergence_checks", None)  # The checks below always run.

    varying = terms if slopes == "varying" else 0
    levels = curve_prior.default_levels(size, varying)
    start = find_start(rows, plain_geometry(curves.knot_logits(levels), varying, sizes))
    floor = start.geometry.floor
    sample: Callable[..., tuple[dict[str, Array], xr.Dataset]]
    if set(sample_kwargs) <= set(regression_nuts.OPTIONS):
        sample = partial(regression_nuts.sample, start)
    else:
        sample = partial(graphs.sample, graphs.build_model(rows, varying, sizes, levels, floor))

    def attempt(**options: Any) -> tuple[xr.Dataset, xr.Dataset, labels.Diagnostics]:
        named, stats = sample(**(options | sample_kwargs))
        posterior = label_posterior(named, prepared, levels, floor, varying)
        checked = [values for values in posterior.data_vars.values() if values.size]
        return posterior, stats, labels.Diagnostics.of(checked, stats)

    posterior, stats, diagnostics = attempt()
    at_defaults = not {"draws", "tune", "chains"} & set(sample_kwargs)
    rerun = at_defaults and not diagnostics.is_good and diagnostics.r_hat < _HOPELESS_R_HAT
    if rerun:
        logging.getLogger("pymc").info("The chains fell short of the checks. Sampling again.")
        posterior, stats, diagnostics = attempt(
            thin=_RERUN_THIN if diagnostics.ess < 1000 else 1,
            target_accept=0.97 if diagnostics.diverges else 0.92,
        )
    posterior.attrs["sampling_time"] = time.perf_counter() - began
    name = design.response.replace("/", " over ")  # netCDF reads a slash as a path
    observed = xr.Dataset({name: ("obs", design.y)}, {"obs": prepared.row_labels})
    idata = compat.make_idata(
        {"posterior": posterior, "sample_stats": stats, "observed_data": observed}
    )
    description = prepared.description | describe_model(levels, floor, varying, bool(sizes))
    description["sampling"] = diagnostics.report()
    if rerun:
        description["sampling"] += " (in a second, more careful run)"
    return QuantileRegression(idata, prepared.training, floor, description)
