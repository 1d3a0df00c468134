"""`calibrate`: read the model, run a pilot, tune the loss, and put it in the likelihoods' place."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_quantile.calibrated import loss, report
from pymc_quantile.calibrated.directions import shared_directions
from pymc_quantile.calibrated.pilot import all_rows, by_variable, given_pilot, run_pilot
from pymc_quantile.calibrated.reading import Likelihood, find_likelihoods, read_rows
from pymc_quantile.calibrated.rewriting import with_likelihoods
from pymc_quantile.calibrated.tuning import Tuning, tune
from pymc_quantile.common.types import Column, Tensor, Trace
from pymc_quantile.distributions.graphs import evaluate


def calibrate(
    model: pm.Model | None = None,
    *,
    clusters: Column | None = None,
    sampling_weights: Column | None = None,
    pilot: "Trace | None" = None,
    **sample_kwargs: Any,
) -> pm.Model:
    """A copy of a quantile regression whose intervals hold, whatever the errors' density.

    Each observed `pm.AsymmetricLaplace` and `pq.PyramidNormal` variable becomes a check loss, tuned
    by a short pilot run to claim only what the rows know of that quantile. `mu` may be any
    expression. Variables that only set the old likelihood's scale or shape are dropped, and all
    else is kept. Print the new model's `.calibration` to see what was done.

    Parameters
    ----------
    model : pm.Model, optional
        By default, the model of the enclosing `with` block. It is left as it is.
    clusters : array_like, optional
        The label of each row's independent unit, such as its school.
    sampling_weights : array_like, optional
        Inverse probabilities of being sampled, on any scale.
    pilot : optional
        What `pm.sample` returned for `model`, to be used in place of a pilot run.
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
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(
            f"`model` must be a pm.Model, not {type(model).__name__}. For Bambi, call "
            "model.build() and pass model.backend.model."
        )
    model = pm.modelcontext(model)
    likelihoods = find_likelihoods(model)
    rows, design = read_rows(likelihoods, clusters, sampling_weights)
    if pilot is None:
        run = run_pilot(model, likelihoods, rows, sample_kwargs)
    elif set(sample_kwargs) - {"random_seed", "progressbar"}:
        raise TypeError(f"{sorted(sample_kwargs)} are for a pilot run, and `pilot` replaces that.")
    else:
        run = given_pilot(model, likelihoods, pilot)

    mu = all_rows(likelihoods, "mu")
    directions, pooled = shared_directions(model, mu, run.sources, run.mu, len(rows.parts))
    names = [own.name for own in likelihoods for _ in np.unique(own.level)]
    report.require_no_heap(names, rows, run.mu)
    tuning = tune(rows, run.mu, run.rate, directions, pooled)
    is_pooled = pooled is not None
    result = with_likelihoods(model, likelihoods, lambda mus: _variables(likelihoods, mus, tuning))
    result.model.calibration = report.describe(names, rows, run, tuning, result, design, is_pooled)
    return result.model


def _variables(likelihoods: list[Likelihood], mus: list[Tensor], tuning: Tuning) -> list[Tensor]:
    data = [
        own
        for own in ancestors(mus)
        if isinstance(own, SharedVariable) and isinstance(own.type, pt.TensorType)
    ]
    sums = pt.concatenate([pt.zeros(0, "float64"), *map(loss.checksum, data)])
    seen = loss.stretched(pt.concatenate(mus), tuning)
    columns = (by_variable(likelihoods, v) for v in (tuning.level, tuning.rate, tuning.bandwidth))
    variables = []
    for own, mu, *fixed in zip(likelihoods, by_variable(likelihoods, seen), *columns):
        (recorded,) = evaluate([pt.concatenate([sums, loss.checksum(own.y)])])
        form = loss.LossForm((*(str(d.name) for d in data), own.name), recorded)
        parameters = mu, *map(pt.constant, fixed), sums
        variables.append(loss.CalibratedRV.rv_op(*parameters, form=form, size=own.y.shape))
    return variables
