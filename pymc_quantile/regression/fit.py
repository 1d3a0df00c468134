"""Quantile regression in one call: which method runs, and why."""

import inspect
import sys
import time
from collections import ChainMap
from typing import Any, Literal, cast

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.common import checks, compat, partitioned
from pymc_quantile.common.types import Column, Table, Trace
from pymc_quantile.regression import report
from pymc_quantile.regression.data.formula import Formula
from pymc_quantile.regression.data.preparation import COARSE_ROUNDING, Prepared, RowOptions, prepare
from pymc_quantile.regression.fit_check import check_fit
from pymc_quantile.regression.joint import nuts
from pymc_quantile.regression.joint.fit import fit_joint
from pymc_quantile.regression.result import QuantileRegression
from pymc_quantile.regression.robust import fit as robust
from pymc_quantile.regression.robust.partitions import DaskSource


def fit_regression(
    formula: str,
    data: Table,
    *,
    method: Literal["auto", "robust", "joint"] = "auto",
    slopes: Literal["varying", "constant"] = "varying",
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    clusters: Column | None = None,
    resolution: Column | None = None,
    censored: Column | None = None,
    **sample_kwargs: Any,
) -> QuantileRegression:
    """Every conditional quantile from one fit, never crossing. Print the result to see the model.

    Parameters
    ----------
    formula : str
        Such as `"np.log(wage) ~ education * region + bs(age, df=5)"`.
    data : table
        pandas, Polars, PyArrow, Dask or a dict of columns. Rows with missing values are dropped,
        with a warning that counts them.
    method : {"auto", "robust", "joint"}
        "robust" aims at each level's own plane, and assumes nothing about the density. "joint" is
        one likelihood for the whole density: more precise if the formula is exactly true, and
        wrong otherwise. "auto" takes the robust method unless the call needs the joint model:
        for random intercepts, censoring, constant slopes, a coarse `resolution` or an option of
        NUTS.
    slopes : {"varying", "constant"}
        Whether slopes change with the level. "constant" is the paper's §9.2: one plane, and errors
        from one pyramid centred on the normal.
    weights : array_like or column name, optional
        How many times each row was seen.
    sampling_weights : array_like or column name, optional
        Inverse probabilities of being sampled, on any scale.
    clusters : array_like or column name, optional
        The label of each row's independent unit, such as its school.
    resolution : float, array_like or column name, optional
        The width that the response was rounded to; detected by default.
    censored : array_like or column name, optional
        Booleans (true: right-censored), or "left", "none" and "right".
    **sample_kwargs
        As for `pm.sample`: `draws`, `tune`, `chains`, `cores`, `random_seed` and `progressbar`.
        The default is 4 chains of 1,000 draws. Robust draws are independent, so they ignore
        `tune`, and by default there are fewer of them where each is costly. `target_accept`
        selects the joint model. Any other option also sends it through `pm.sample`, which must
        compile it first.

    Examples
    --------
    >>> fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    >>> table = fit.summary([0.1, 0.5, 0.9])
    """
    checks.require_choice(method, "method", ("auto", "robust", "joint"))
    checks.require_choice(slopes, "slopes", ("varying", "constant"))
    known = {*inspect.signature(pm.sample).parameters, *nuts.OPTIONS, "nuts"}
    if unknown := set(sample_kwargs) - known:
        raise TypeError(f"fit_regression got {sorted(unknown)}, which pm.sample does not take.")
    sample_kwargs.pop("compute_convergence_checks", None)  # Our own checks always run.
    caller, began = sys._getframe(1), time.perf_counter()
    scope = ChainMap(caller.f_locals, caller.f_globals)
    options = RowOptions(weights, resolution, censored, sampling_weights, clusters)

    nuts_options = sorted(set(sample_kwargs) - set(checks.INDEPENDENT_OPTIONS))
    only_joint = ['slopes="constant"'] * (slopes == "constant") + [f"`{o}`" for o in nuts_options]
    only_robust = [
        f"`{o}`" for o in ("sampling_weights", "clusters") if getattr(options, o) is not None
    ]
    source = None
    if partitioned.is_dask(data):
        only_joint += ["`censored`"] * (censored is not None)
        only_joint += ["`resolution` by row"] * (not isinstance(resolution, float | int | None))
        only_joint += ["random intercepts"] * bool(
            Formula(formula, list(map(str, cast(Any, data).columns))).groups
        )
        only_robust.append("a Dask DataFrame")
        _choose(method, only_joint, only_robust)
        seed = int(checks.as_generator(sample_kwargs.get("random_seed")).integers(2**30))
        source = DaskSource(formula, data, options, scope, seed)
    prepared = source.prepared if source else prepare(formula, data, options, scope)
    training = prepared.training
    only_joint += ["random intercepts"] * bool(training.design.factors)
    only_joint += ["`censored` rows"] * bool(np.isinf(training.upper - training.lower).any())
    only_robust += ["a formula without an intercept"] * (not training.design.intercept)
    if prepared.given_resolution > COARSE_ROUNDING * training.scaling.spread:
        only_joint.append("a coarse `resolution`")
    chosen, reason = _choose(method, only_joint, only_robust)

    description = {"formula": formula, "method": f"{chosen}, {reason}"} | prepared.description
    if chosen == "robust":
        law, pivots, lines = robust.fit_robust(prepared, sample_kwargs, source)
        if "ties" in description:
            description["ties"] += "; the planes are those of the values as recorded"
        idata = _idata(*report.robust_groups(law, pivots), prepared, began)
        return QuantileRegression(idata, law.training, law.surface, description | lines)
    joint, stats, lines = fit_joint(prepared, slopes == "varying", sample_kwargs)
    lines["fit check"] = check_fit(joint, prepared)
    idata = _idata(joint.posterior, stats, prepared, began)
    return QuantileRegression(idata, training, joint.floor, description | lines)


def _choose(method: str, only_joint: list[str], only_robust: list[str]) -> tuple[str, str]:
    """The method and the reason for it, given what each alone can do."""
    if only_joint and only_robust:
        raise ValueError(
            f"Only the robust method can take {only_robust[0]}, and only the joint model can take "
            f"{only_joint[0]}. Drop one of the two."
        )
    needed, needs = ("joint", only_joint) if only_joint else ("robust", only_robust)
    if method == "auto":
        return needed, f"the only one for {needs[0]}" if needs else "the default"
    if needs and method != needed:
        raise ValueError(f'method="{method}" cannot take {needs[0]}. Use method="{needed}".')
    return method, "as asked"


def _idata(posterior: xr.Dataset, stats: xr.Dataset, prepared: Prepared, began: float) -> Trace:
    design = prepared.training.design
    posterior.attrs["sampling_time"] = time.perf_counter() - began
    groups = {"posterior": posterior, "sample_stats": stats}
    if prepared.training.whole is None:
        name = design.response.replace("/", " over ")  # netCDF reads a slash as a path
        groups["observed_data"] = xr.Dataset(
            {name: ("obs", design.y)}, {"obs": prepared.row_labels}
        )
    return compat.make_idata(groups)
