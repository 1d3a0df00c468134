"""Carry centred effects along when the parameters of their prior move.

With `mu ~ Normal(m, s)`, the effects pin `m` and `s` however little the data say of them, and a
small `s` traps the chain in a funnel. Holding (mu - m) / s instead is the non-centred form. The
step takes turns between the two, so either may be written.
"""

from collections.abc import Callable
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import log
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace

from pymc_quantile.common.types import Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.base import family_of, parameters_of
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.step.evaluator import ModelPoint

# Each family's value variable has its last two parameters as location and scale, under a transform.
_TRANSFORMS = dict.fromkeys(("cauchy", "laplace", "logistic", "normal", "t")) | {"lognormal": log}


class _CentredEffects(NamedTuple):
    """A value variable, with its prior's location and scale."""

    value: Tensor
    location: Tensor
    scale: Tensor


class EffectCarrier:
    """Carries those of the `candidates` that are centred effects, when any of `moved` changes."""

    def __init__(
        self, model: pm.Model, candidates: list[Tensor], moved: list[Tensor], options: Options
    ) -> None:
        read = (_read(model, value) for value in model.value_vars if value in candidates)
        effects = [found for found in read if found and depends_on(found[1:], moved)]
        priors = [tensor for found in effects for tensor in found[1:]]
        self.parameters = [value for value in moved if depends_on(priors, [value])]
        self._names = [found.value.name for found in effects]
        self._inputs = model.value_vars
        if not effects:
            return
        # Later effects' priors may rest on earlier ones, and must see those carried.
        proposed = {value: value.type() for value in self._inputs}
        carried = dict(proposed)
        log_jacobian = pt.zeros(())
        for value, location, scale in effects:
            new_location, new_scale = graph_replace([location, scale], carried, strict=False)
            ratio = new_scale / scale
            carried[value] = value.type.filter_variable(new_location + (value - location) * ratio)
            log_jacobian += (pt.log(ratio) + pt.zeros_like(value)).sum()
        outputs = [log_jacobian, *(carried[found.value] for found in effects)]
        inputs = [*self._inputs, *proposed.values()]
        self._carry = compile_graph(inputs, outputs, on_unused_input="ignore", **options)
        self._carry.trust_input = True

    def bind(self, current: ModelPoint, trial: ModelPoint) -> Callable[[], float] | None:
        """Return a function that writes the effects into `trial`, and returns the log Jacobian."""
        if not self._names:
            return None
        inputs = [point[value.name] for point in (current, trial) for value in self._inputs]

        def carry() -> float:
            log_jacobian, *values = self._carry(*inputs)
            for name, value in zip(self._names, values):
                trial[name][...] = value
            return float(log_jacobian)

        return carry


def _read(model: pm.Model, value: Tensor) -> _CentredEffects | None:
    """Return a value variable with its location and scale, or None if its prior has none."""
    rv = model.values_to_rvs[value]
    family = family_of(rv)
    if family not in _TRANSFORMS or model.rvs_to_transforms[rv] is not _TRANSFORMS[family]:
        return None
    return _CentredEffects(value, *model.replace_rvs_by_values(parameters_of(rv)[-2:]))
