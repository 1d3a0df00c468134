"""`calibrate`: read the model, run a pilot, tune the loss, and put it in the likelihoods' place."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, Options, Trace
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.interop.bambi_models import ResponseTerm, kept_rows
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import from_bambi
from pymc_quantile.pyramids.distributions.graphs import evaluate
from pymc_quantile.regression.calibrated import loss, report
from pymc_quantile.regression.calibrated.censoring import impute_and_tune
from pymc_quantile.regression.calibrated.directions import shared_directions
from pymc_quantile.regression.calibrated.model import CalibratedModel
from pymc_quantile.regression.calibrated.pilot import (
    Pilot,
    all_rows,
    all_sides,
    by_variable,
    given_pilot,
    run_pilot,
)
from pymc_quantile.regression.calibrated.reading import QuantileLikelihood, find_likelihoods
from pymc_quantile.regression.calibrated.rewriting import with_likelihoods
from pymc_quantile.regression.calibrated.sampling import read_rows
from pymc_quantile.regression.calibrated.tuning import Tuning

if TYPE_CHECKING:
    import bambi


def calibrate(
    model: "pm.Model | bambi.Model | None" = None,
    *,
    clusters: Column | None = None,
    sampling_weights: Column | None = None,
    crossed_clusters: Column | None = None,
    strata: Column | None = None,
    time: Column | None = None,
    replicate_weights: Column | None = None,
    replicate_scale: float | None = None,
    same_rows: bool | None = None,
    pilot: "Trace | None" = None,
    **sample_kwargs: Any,
) -> "pm.Model | bambi.Model":
    """Return a copy of a quantile regression whose intervals hold, whatever the errors' density.

    Each observed `pm.AsymmetricLaplace` and `pq.PyramidNormal` variable becomes a check loss, tuned
    by a short pilot run to claim only what the rows know of that quantile. `mu` may be any
    expression. Variables that only set the old likelihood's scale or shape are dropped, and all
    else is kept. Print the new model's `.calibration` to see what was done.

    Parameters
    ----------
    model : pm.Model or bambi.Model, optional
        By default, the model of the enclosing `with` block. It is left as it is. A Bambi model
        gives a Bambi model, whose default priors are on the response's scale.
    clusters, sampling_weights, crossed_clusters, strata, time, replicate_weights : array_like
        The sampling design, as for `fit_regression`. With Bambi they may be names of columns.
    replicate_scale : float, optional
        As for `fit_regression`.
    same_rows : bool, optional
        Whether different responses of one length were measured on the same rows, in the same order.
        By default they were only if a sampling design is given.
    pilot : optional
        What `pm.sample` or Bambi's `.fit` returned for `model`, to be used in place of a pilot run.
    **sample_kwargs
        For the pilot's `pm.sample`, such as `random_seed`. By default it has 2 chains of 200 draws
        after 300 of tuning, and runs again for longer if they disagree.

    Examples
    --------
    >>> x, y = np.log(pq.datasets.engel()).T.to_numpy()
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("a", 6, 1) + pm.Normal("b", 1, 1) * (x - x.mean())
    ...     food = pm.AsymmetricLaplace("food", mu=mu, b=pm.HalfNormal("s", 50), q=0.9, observed=y)
    >>> with pq.calibrate(model, random_seed=1):
    ...     idata = pm.sample(random_seed=1)
    """
    if pilot is not None and set(sample_kwargs) - {"random_seed", "progressbar"}:
        raise TypeError(f"{sorted(sample_kwargs)} are for a pilot run, and `pilot` replaces that.")
    sampling = Sampling(
        sampling_weights=sampling_weights,
        clusters=clusters,
        crossed_clusters=crossed_clusters,
        strata=strata,
        time=time,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
    )
    if from_bambi.is_bambi(model):
        return _of_bambi(model, sampling, same_rows, pilot, sample_kwargs)
    model = from_bambi.pymc_model(model)
    if (owner := from_bambi.owner_of(model)) and from_bambi.centred_parameters(owner):
        checks.warn(
            "This model was built by Bambi, and its intercept is for centred predictors. Bambi's "
            "`predict` would misread a trace from pm.sample. Pass the Bambi model itself to "
            "pq.calibrate, and call `.fit` on the result."
        )
    return _of_pymc(model, sampling, same_rows, _given(model, pilot), sample_kwargs)


def _given(model: pm.Model, pilot: "Trace | None") -> Pilot | None:
    """Return the pilot in the user's trace, or None if they gave none."""
    return None if pilot is None else given_pilot(model, find_likelihoods(model), pilot)


def _of_bambi(
    model: "bambi.Model",
    sampling: Sampling,
    same_rows: bool | None,
    pilot: "Trace | None",
    options: Options,
) -> "bambi.Model":
    """Return a copy of a Bambi model that calibrates its PyMC model whenever it is built."""
    from pymc_quantile.regression.calibrated.in_bambi import CalibratedBambiModel

    if isinstance(model, CalibratedBambiModel):
        raise ValueError("This model is calibrated already. Pass the model that it came from.")

    def column(name: str) -> Column:
        if name not in model.data:
            raise ValueError(f"The Bambi model's data have no column {name!r}. Check its name.")
        return model.data[name]

    sampling = sampling.resolved(list(model.data), column).of_rows(kept_rows(model))
    if (responses := ResponseTerm.of_model(model)).kind == "weighted":
        sampling = sampling._replace(weights=responses.weights)
    given = None if pilot is None else _given(from_bambi.pymc_model(model), pilot)
    result = CalibratedBambiModel.of(
        model,
        partial(_of_pymc, sampling=sampling, same_rows=same_rows, given=given, options=options),
    )
    result.build()
    return result


def _of_pymc(
    model: pm.Model,
    sampling: Sampling,
    same_rows: bool | None,
    given: Pilot | None,
    options: Options,
) -> CalibratedModel:
    """Calibrate a PyMC model: read it, run or take a pilot, tune the loss, and rewrite it."""
    likelihoods = find_likelihoods(model)
    rows = read_rows(likelihoods, sampling, same_rows)
    sides = all_sides(likelihoods)
    pilot = given.of_model(model) if given else run_pilot(model, likelihoods, rows, options)
    names = [likelihood.name for likelihood in likelihoods for _ in np.unique(likelihood.level)]
    report.require_no_point_mass(names, rows, sides, pilot.mu)

    rows = rows.with_spans(pilot.mu.mean(axis=0), np.zeros((len(sides), 0)))
    mu = all_rows(likelihoods, "mu")
    directions, pooled = shared_directions(model, mu, pilot.sources, pilot.mu, rows)
    imputed, tuning = impute_and_tune(rows, sides, pilot.mu, pilot.rate, directions, pooled)
    make_variables = partial(_variables, likelihoods, tuning, imputed.y - rows.y)
    result = with_likelihoods(model, likelihoods, make_variables)
    calibration = report.describe(names, imputed, pilot, tuning, result, sides, pooled is not None)
    return CalibratedModel.adopt(result.model, model, calibration)


def _variables(
    likelihoods: list[QuantileLikelihood], tuning: Tuning, imputed_excess: Array, mus: list[Tensor]
) -> list[Tensor]:
    """Return the calibrated variable that takes the place of each likelihood.

    `imputed_excess` are how far beyond its limit each censored response was put.
    """
    data = [
        variable
        for variable in ancestors(mus)
        if isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType)
    ]
    sums = pt.concatenate([pt.zeros(0, "float64"), *map(loss.checksum, data)])
    adjusted = loss.adjusted(pt.concatenate(mus), tuning) - imputed_excess
    columns = (
        by_variable(likelihoods, values) for values in (tuning.level, tuning.rate, tuning.bandwidth)
    )
    variables = []
    adjusted_mus = by_variable(likelihoods, adjusted)
    for likelihood, plain, mu, *fixed in zip(likelihoods, mus, adjusted_mus, *columns):
        (recorded,) = evaluate([pt.concatenate([sums, loss.checksum(likelihood.y)])])
        form = loss.LossForm((*(str(shared.name) for shared in data), likelihood.name), recorded)
        parameters = mu, *map(pt.constant, fixed), sums, plain.reshape(likelihood.y.shape)
        variables.append(loss.CalibratedRV.rv_op(*parameters, form=form, size=likelihood.y.shape))
    return variables
