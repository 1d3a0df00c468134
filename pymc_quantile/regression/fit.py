"""Quantile regression in one call: read the table, choose a method, fit, and report."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from time import perf_counter
from typing import Any, Literal

from pymc_quantile.common import checks
from pymc_quantile.common.types import Column, Options, Table
from pymc_quantile.designs import partitioned
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.regression import choice, running
from pymc_quantile.regression.engine.partitions import DaskSource
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.result import QuantileRegression
from pymc_quantile.regression.tables.preparation import Prepared, prepare
from pymc_quantile.regression.tables.reader import Reader, RowOptions
from pymc_quantile.samples.seeds import mixed_seed


def fit_regression(
    formula: str,
    data: Table,
    *,
    method: Literal["auto", "robust", "joint"] = "auto",
    slopes: Literal["varying", "constant"] = "varying",
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    clusters: Column | None = None,
    crossed_clusters: Column | None = None,
    strata: Column | None = None,
    time: Column | None = None,
    replicate_weights: Column | None = None,
    replicate_scale: float | None = None,
    resolution: Column | None = None,
    censored: Column | None = None,
    **sample_kwargs: Any,
) -> QuantileRegression:
    """Fit every conditional quantile at once, never crossing. Print the result to see the model.

    Parameters
    ----------
    formula : str
        Such as `"np.log(wage) ~ education * region + s(age) + (1 | firm)"`. It is run as Python
        code, so never take one from a source that you do not trust.
    data : table
        pandas, Polars, PyArrow, Dask or a dict of columns. Rows with missing values are dropped,
        with a warning that counts them.
    method : {"auto", "robust", "joint"}
        "robust" aims at each level's regression quantile, and assumes nothing about the density.
        "joint" is one likelihood for the whole density: more precise if the formula is exactly
        true, and wrong otherwise. "auto" takes the robust method unless the call needs the joint
        model: for constant slopes, or a coarse `resolution`.
    slopes : {"varying", "constant"}
        Whether slopes change with the level. "constant" is the paper's §9.2: one linear predictor,
        and errors from one pyramid centred on the normal.
    weights : array_like or column name, optional
        How many times each row was seen.
    sampling_weights : array_like or column name, optional
        Inverse probabilities of being sampled, on any scale.
    clusters : array_like, column name or list of names, optional
        The label of each row's independent unit, such as its school.
    crossed_clusters : array_like, column name or list of names, optional
        A second clustering that cuts across `clusters`, as years do across firms.
    strata : array_like, column name or list of names, optional
        The stratum in which each row or cluster was sampled.
    time : array_like or column name, optional
        The order of serially dependent rows. With `clusters`, each is a series of its own.
    replicate_weights : matrix or list of column names, optional
        A survey's replicates of the sampling weights, a column each.
    replicate_scale : float, optional
        A variance is this times the sum of the replicates' squared deviations. By default it is
        found from the weights.
    resolution : float, array_like or column name, optional
        The width that the response was rounded to; detected by default.
    censored : array_like or column name, optional
        Booleans (true: right-censored), or "left", "none" and "right".
    **sample_kwargs
        As for `pm.sample`: `draws`, `tune`, `chains`, `cores`, `random_seed` and `progressbar`.
        The default is 4 chains of 1,000 draws. Robust draws are independent, so they ignore
        `tune`, and by default there are fewer of them where each is costly. The joint
        model also takes `target_accept`. Any other option sends it through `pm.sample`, which must
        compile it first.

    Examples
    --------
    >>> fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    >>> table = fit.summary([0.1, 0.5, 0.9])
    """
    checks.require_choice(method, "method", ("auto", "robust", "joint"))
    checks.require_choice(slopes, "slopes", ("varying", "constant"))
    began = perf_counter()
    caller = sys._getframe(1)
    sampling = Sampling(
        weights=weights,
        sampling_weights=sampling_weights,
        clusters=clusters,
        crossed_clusters=crossed_clusters,
        strata=strata,
        time=time,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
    )
    options = RowOptions(sampling, resolution, censored)
    sampler = choice.sampler_options(sample_kwargs)
    scope = ChainMap(caller.f_locals, caller.f_globals)
    prepared, source = _read(formula, data, options, scope, sampler)
    sampler["random_seed"] = mixed_seed(sampler.get("random_seed"), prepared.events.bins())
    chosen, reason = choice.choose(method, slopes, options, prepared)
    if chosen == "robust":
        fit = running.robust(prepared, source, sampler)
    else:
        fit = running.joint(prepared, slopes == "varying", sampler)
    description = {"formula": formula, "method": f"{chosen}, {reason}"} | prepared.description
    return QuantileRegression._of(running.finished(fit, description, perf_counter() - began))


def _read(
    formula: str,
    data: Table,
    options: RowOptions,
    scope: Mapping[str, object],
    sampler: Options,
) -> tuple[Prepared, Source | None]:
    """Return the prepared rows, and for a Dask table the source that sums over its partitions."""
    if partitioned.is_dask(data):
        seed = int(checks.as_generator(sampler.get("random_seed")).integers(2**30))
        source = DaskSource(formula, data, options, scope, seed)
        return source.prepared, source
    reader = Reader.of(formula, data, options, scope)
    return prepare(reader, reader.read(data)), None
