"""Find what belongs to one pyramid alone, so that the pyramids can move side by side.

A variable with an axis as long as a batch may give each pyramid its own parameters, as a group's
location and scale do. It does if moving one pyramid's entries changes no other pyramid's prior,
base or rows, and no term that another's entries change. Moving the entries of the pyramids whose
number has a 1 in some binary digit, and then those with a 0, spells out the owner of all that
changes in a few evaluations.

A probe sees one point only. So the kernels go on checking, and `sampler.py` acts if it was wrong.
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.step.callback import Callbacks
from pymc_quantile.pyramids.step.evaluator import ModelPoint
from pymc_quantile.pyramids.step.graph import ModelGraph
from pymc_quantile.pyramids.step.pyramids import PyramidBatch
from pymc_quantile.pyramids.step.rows import TRIAL
from pymc_quantile.pyramids.step.schedule import SHARED
from pymc_quantile.pyramids.step.walks import ParameterVector

ArrayShape = tuple[int, ...]
_NUDGE = 1e-3  # It leaves a starting point's zeros, which hide products, but not its support.


def candidates(
    variables: list[Tensor], point: ModelPoint, batch_shapes: list[ArrayShape]
) -> list[Tensor]:
    """Return the variables that have an entry, or several, for each pyramid of some batch."""
    return [
        variable
        for variable in variables
        if list(_labellings(point[variable.name].shape, batch_shapes))
    ]


def _labellings(shape: ArrayShape, batch_shapes: list[ArrayShape]) -> Iterator[Array]:
    """Yield each way to give the entries of an array to a batch's pyramids, by their numbers."""
    first = 0
    for batch_shape in batch_shapes:
        count = math.prod(batch_shape)
        for lengths in dict.fromkeys([batch_shape, (count,)]) if count > 1 else ():
            for axis in range(len(shape)):
                if shape[axis : axis + len(lengths)] == lengths:
                    later = (1,) * (len(shape) - axis - len(lengths))
                    yield np.broadcast_to(first + np.arange(count).reshape(lengths + later), shape)
        first += count


class Probe:
    """Nudges the parameters near a point, and sees what changes."""

    def __init__(
        self,
        graph: ModelGraph,
        layouts: list[PyramidBatch],
        parameters: ParameterVector,
        point: ModelPoint,
    ) -> None:
        self._graph = graph
        self._layouts = layouts
        self._parameters = parameters
        self._point = point
        rng = np.random.default_rng(0)
        vector = parameters.flatten(point)
        self._start = vector + _NUDGE * rng.random(len(vector))
        self._nudged = self._start + _NUDGE * rng.uniform(0.5, 1, len(vector))
        with Callbacks() as callbacks, np.errstate(all="ignore"):
            values = graph.inputs(point)
            self._batches = [layout.begin(point, values, callbacks) for layout in layouts]

    def owners(self, variables: list[Tensor]) -> tuple[Array, Array]:
        """Return the pyramid that owns each parameter, and each of the graph's entries, or SHARED.

        Only these `variables` may have owners.
        """
        of_parameters = np.full(len(self._start), SHARED)
        if not variables:
            return of_parameters, np.zeros(0, np.int64)
        of_inputs = self._owners_of_inputs()
        reference = self._outputs(np.zeros(0, np.int64))
        of_outputs = np.pad(of_inputs, (0, len(reference) - len(of_inputs)), constant_values=SHARED)
        places = self._parameters.views(np.arange(len(self._start)))
        batch_shapes = [layout.shape[:-1] for layout in self._layouts]
        for variable in variables:
            place = places[variable.name]
            for labels in _labellings(place.shape, batch_shapes):
                found = self._owners_of_changes(place, labels, reference)
                if found is None:
                    continue
                if np.all((found == of_outputs) | (found == SHARED) | (of_outputs == SHARED)):
                    of_parameters[place] = labels
                    of_outputs = np.maximum(of_outputs, found)
                    break
        return of_parameters, of_outputs[len(of_inputs) :]

    def read_by_others(self, owners: Array) -> Array:
        """Return whether each pyramid's knots or own parameters change the uncompiled terms."""
        count = sum(layout.count for layout in self._layouts)
        if self._graph.others is None or count == 1:
            return np.full(count, self._graph.others is not None)
        reference = self._graph.score_others(self._point_with(np.zeros(0, np.int64)))
        is_read = []
        for layout in self._layouts:
            for number in range(layout.count):
                knots = self._point[layout.name].copy()
                knots[np.unravel_index(number, layout.shape[:-1])] += _NUDGE
                point = self._point_with(np.flatnonzero(owners == layout.first + number))
                is_read.append(self._graph.score_others(point | {layout.name: knots}) != reference)
        return np.array(is_read, bool)

    def _point_with(self, nudged: Array) -> ModelPoint:
        """Return the point near the start at which the parameters at these positions are nudged."""
        vector = self._start.copy()
        vector[nudged] = self._nudged[nudged]
        return self._point | self._parameters.point(vector)

    def _outputs(self, nudged: Array) -> Array:
        """Return the kernels' inputs and then the graph's entries, with some parameters nudged."""
        with np.errstate(all="ignore"):
            values = self._graph.inputs(self._point_with(nudged))
        inputs = []
        for layout, batch in zip(self._layouts, self._batches):
            for slot, place in layout.moving_places(batch):
                place[...] = values[slot]
            inputs += [batch.prior[TRIAL], batch.base_parameters[TRIAL], batch.rows.columns[TRIAL]]
        return np.concatenate([*inputs, self._graph.entries(values)], axis=None)

    def _owners_of_inputs(self) -> Array:
        """Return the pyramid of each of the kernels' inputs, in the order of `_outputs`."""
        owners = []
        for batch in self._batches:
            numbers = batch.first + np.arange(batch.states.shape[1])
            owners += [
                np.broadcast_to(numbers[:, None], batch.prior[TRIAL].shape),
                np.broadcast_to(numbers, batch.base_parameters[TRIAL].shape),
                np.broadcast_to(numbers[batch.rows.pyramid_index], batch.rows.columns[TRIAL].shape),
            ]
        return np.concatenate(owners, axis=None)

    def _owners_of_changes(self, place: Array, labels: Array, reference: Array) -> Array | None:
        """Return the label whose entries change each output, or None if two labels change one."""

        def changed_by(nudged: Array) -> Array:
            outputs = self._outputs(nudged)
            return (outputs != reference) & ~(np.isnan(outputs) & np.isnan(reference))

        owners = np.zeros(len(reference), np.int64)
        for digit in range(int(labels.max()).bit_length()):
            has_one = (labels >> digit) % 2 == 1
            by_ones = changed_by(place[has_one])
            if np.any(by_ones & changed_by(place[~has_one])):
                return None
            owners += by_ones << digit
        return np.where(changed_by(place), owners, SHARED)
