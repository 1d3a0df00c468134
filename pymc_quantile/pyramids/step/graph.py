"""The parts of a model's log-density that its own compiled graph gives to the kernels."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.common.types import Array, Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.step.evaluator import Evaluator, ModelPoint
from pymc_quantile.pyramids.step.reading import SortedTerms
from pymc_quantile.pyramids.step.schedule import SHARED


class ModelGraph:
    """Evaluates what a step's kernels need, as the `moved` variables change.

    `inputs` gives the pyramids' tensors and the terms that no knot enters. Terms of the
    `candidates`, which may belong to single pyramids, are kept entry by entry, and `term_owners`
    says whose each is. `others` gives the sum of the terms that are not compiled.
    """

    def __init__(
        self,
        model: pm.Model,
        reading: SortedTerms,
        moved: list[Tensor],
        candidates: list[Tensor],
        options: Options,
    ) -> None:
        terms = [term for term in reading.knot_free if depends_on([term], moved)]
        apart = [term for term in terms if depends_on([term], candidates)]
        shared = pt.sum([term.sum() for term in terms if term not in apart])
        entries = pt.concatenate([pt.zeros(0), *(term.ravel() for term in apart)])
        tensors = [tensor for pyramid in reading.pyramids for tensor in pyramid.tensors]
        self.inputs = Evaluator([shared, entries, *tensors], model.value_vars, options)
        self._shared_slot = self.inputs.slot(shared)
        self._entries_slot = self.inputs.slot(entries)
        self.term_owners = np.zeros(0, np.int64)
        self.others = None
        if reading.others:
            total = pt.sum([term.sum() for term in reading.others])
            self.others = Evaluator([total], model.value_vars, options)

    def refresh(self) -> bool:
        """Take up any change made by `pm.set_data`, and say whether there was one."""
        have_others_changed = self.others is not None and self.others.refresh()
        return self.inputs.refresh() or have_others_changed

    def entries(self, values: list[Array]) -> Array:
        """Return the terms that are kept entry by entry, from the values of `inputs`."""
        return values[self._entries_slot]

    def score_others(self, point: ModelPoint) -> float:
        """Return the sum of the terms that are not compiled."""
        return float(self.others(point)[0]) if self.others else 0.0

    def scorer(self, scores: Array) -> Callable[[list[Array]], None]:
        """Return a function that sums the terms in the values of `inputs` into their owners'."""
        places = self.term_owners % len(scores)
        shared = self._shared_slot
        entries = self._entries_slot

        def write_shared(values: list[Array]) -> None:
            scores[SHARED] = values[shared]

        def write_all(values: list[Array]) -> None:
            scores[:] = np.bincount(places, values[entries], len(scores))
            scores[SHARED] += float(values[shared])

        return write_all if len(places) else write_shared
