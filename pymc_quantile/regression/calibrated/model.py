"""The model that `calibrate` returns, in which the original model's variables stand for its own."""

from typing import Any

import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.regression.calibrated.report import Calibration


class CalibratedModel(pm.Model):
    """A copy of a model with calibrated likelihoods. Print its `calibration`.

    A copy has new variables, while the user's Python names, and objects such as a Gaussian process,
    still hold the old ones. PyMC would draw those from their priors. So each variable that is added
    to this model is first rewritten in terms of the new ones.
    """

    calibration: Calibration
    _originals: dict[Tensor, str]

    @classmethod
    def adopt(
        cls, copy: pm.Model, original: pm.Model, calibration: Calibration
    ) -> "CalibratedModel":
        """Turn the `copy` of an `original` model into a calibrated model, and return it."""
        copy.__class__ = cls  # PyMC's copying always makes a plain model.
        copy.calibration = calibration
        copy._originals = {variable: name for name, variable in original.named_vars.items()}
        return copy

    def add_named_variable(self, var: Tensor, *args: Any, **kwargs: Any) -> None:
        """Add a variable, in terms of this model's own variables and not the original's."""
        if var.owner is not None:
            behind = ancestors(var.owner.inputs, [*self._originals, *self.named_vars.values()])
            if old := {
                variable: self._originals[variable]
                for variable in behind
                if variable in self._originals
            }:
                self._rewrite(var, old)
        super().add_named_variable(var, *args, **kwargs)

    def _rewrite(self, var: Tensor, old: dict[Tensor, str]) -> None:
        """Replace the `old` variables behind `var` by this model's of the same names."""
        if dropped := sorted(set(old.values()) - set(self.named_vars)):
            self._withdraw(var)
            raise ValueError(
                f"{var.name!r} uses {dropped}, which pq.calibrate dropped, as they only set the "
                "old likelihood's scale or shape. Leave them out, or use your own model."
            )
        swaps = {variable: self.named_vars[name] for variable, name in old.items()}
        inputs = graph_replace(var.owner.inputs, swaps, strict=False)
        var.owner.inputs = [swaps.get(tensor, tensor) for tensor in inputs]

    def _withdraw(self, var: Tensor) -> None:
        """Take back a variable that was refused.

        PyMC lists a variable by its kind before it names it.
        """
        for kind in (self.free_RVs, self.observed_RVs, self.deterministics, self.potentials):
            if kind and kind[-1] is var:
                kind.pop()
        if var in self.rvs_to_values:
            del self.values_to_rvs[self.rvs_to_values.pop(var)]
