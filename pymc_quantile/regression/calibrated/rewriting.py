"""Copy a model with other likelihoods, and without the variables that only the old ones used."""

from collections.abc import Callable
from typing import NamedTuple

import pymc as pm
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import toposort_replace
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import depends_on, fixed_value
from pymc_quantile.regression.calibrated.reading import QuantileLikelihood, parameters_of


class Rewritten(NamedTuple):
    """A rewritten model, with the names of the variables that lost their data.

    The `dropped` ones are gone. The `uninformed` ones stay for the sake of a Potential.
    """

    model: pm.Model
    dropped: list[str]
    uninformed: list[str]


def _require_free_quantile(
    potentials: list[Tensor], behind_mu: set[Tensor], unused: set[Tensor]
) -> None:
    """Raise an error if a Potential ties `mu` to a variable that the data no longer inform."""
    for potential in potentials:
        scales = sorted(rv.name for rv in unused.intersection(ancestors([potential])))
        if scales and depends_on([potential], behind_mu):
            raise ValueError(
                f"The Potential {potential.name!r} ties `mu` to {scales}, which calibrating "
                "drops. If it scores censored rows, put all the rows in one pm.Censored instead."
            )


def with_likelihoods(
    model: pm.Model,
    likelihoods: list[QuantileLikelihood],
    make: Callable[[list[Tensor]], list[Tensor]],
    *,
    deterministics: bool = True,
) -> Rewritten:
    """Return a copy of the model in which `make` has replaced these likelihoods.

    `make` turns each likelihood's `mu`, as a vector, into its new variable.
    """
    with internals.without_initial_values(model) as initial_values:
        graph, copies = fgraph_from_model(model)
    old = [copies[likelihood.variable].owner.inputs[0] for likelihood in likelihoods]
    before = set(ancestors(old))
    mus = [likelihood.by_row(parameters_of(rv).mu) for likelihood, rv in zip(likelihoods, old)]  # type: ignore[union-attr]
    new = make(mus)
    toposort_replace(graph, tuple(zip(old, new)))

    named = {output.name: output for output in graph.outputs}
    free, observed, potentials = (
        [named[variable.name] for variable in group]
        for group in (model.free_RVs, model.observed_RVs, model.potentials)
    )
    informed = set(ancestors(observed))
    siblings = {output for rv in old for output in rv.owner.outputs}  # the imputed values
    unused = {rv for rv in free if rv in before or rv.owner.inputs[0] in siblings} - informed
    if siblings & informed:
        raise ValueError("The model uses imputed responses, and a loss has none. Drop those rows.")
    binding = [candidate for candidate in potentials if depends_on([candidate], set(free) - unused)]
    uninformed = unused.intersection(ancestors(binding))
    _require_free_quantile(binding, set(free).intersection(ancestors(mus)), unused)
    gone = [output for output in graph.outputs if depends_on([output], unused - uninformed)]
    if not deterministics:
        recorded = [named[deterministic.name] for deterministic in model.deterministics]
        gone += [output for output in recorded if output not in gone]
    for output in gone:
        graph.remove_output(graph.outputs.index(output))

    # Trees that were drawn for the user's model must not enter this one's predictions.
    drawn = [
        copies[rv].owner.inputs[0]
        for rv in model.free_RVs
        if len(getattr(rv.owner.op, "all_trees", ()))
    ]
    toposort_replace(graph, tuple((rv, internals.with_own_trees(rv)) for rv in drawn))
    result = model_from_fgraph(graph, mutate_fgraph=True)
    for rv, value in initial_values.items():
        value = fixed_value(value) if isinstance(value, Variable) else value
        if rv.name in result.named_vars:
            result.set_initval(result[rv.name], value)
    return Rewritten(result, [output.name for output in gone], sorted(rv.name for rv in uninformed))
