"""Ways to carry the knots along when the model's other parameters move.

Each is a deterministic, reversible map of the knots. It takes the evaluator's values before and
after the move, and returns the new knots and the log of its Jacobian.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramid import families
from pymc_quantile.pyramid.tree import Tree, pad
from pymc_quantile.step.evaluator import Evaluator
from pymc_quantile.step.pyramids import PyramidBatch
from pymc_quantile.step.reading import CountTerm


class HoldDataScale:
    """Keep `base.icdf(knots)` fixed, since the base's location and scale trade off against them.

    Where the base varies by observation, it is taken at each pyramid's mean parameters.
    """

    def __init__(self, count: CountTerm, family: str, evaluator: Evaluator) -> None:
        self._family = family
        self._slots = [evaluator.slot(parameter) for parameter in count.base_parameters]
        self._row_slot = evaluator.slot(count.samples[0].pyramid_index)

    def _parameters(self, values: list[Array], size: int) -> list[Array]:
        parameters = [values[slot] for slot in self._slots]
        if size == 1:
            return [parameter.sum() / parameter.size for parameter in parameters]
        pyramid_index, *parameters = (
            a.ravel() for a in np.broadcast_arrays(values[self._row_slot], *parameters)
        )
        # One extra observation at the overall mean gives a pyramid with no data a base too.
        sizes = np.bincount(pyramid_index, minlength=size) + 1e-9
        return [
            ((np.bincount(pyramid_index, p, size) + 1e-9 * p.mean()) / sizes)[:, None]
            for p in parameters
        ]

    def __call__(self, knots: Array, old: list[Array], new: list[Array]) -> tuple[Array, float]:
        before, after = self._parameters(old, len(knots)), self._parameters(new, len(knots))
        held = families.evaluate(self._family, "ppf", knots[:, 1:-1], before)
        moved = knots.copy()
        moved[:, 1:-1] = families.evaluate(self._family, "cdf", held, after)
        gain = families.evaluate(self._family, "logpdf", held, after)
        return moved, (gain - families.evaluate(self._family, "logpdf", held, before)).sum()


class HoldStandardised:
    """Keep each logit V at the same number of prior standard deviations from its centre.

    Many weights pin a random concentration down tightly, though the data may say little of them.
    """

    def __init__(self, batch: PyramidBatch) -> None:
        self._batch = batch

    def _location_and_scale(self, values: list[Array]) -> tuple[Array, Array]:
        a, center = self._batch.prior_parameters(values)
        is_beta = self._batch.form.family == "beta"
        return np.log(center / (1 - center)) if is_beta else center, a**-0.5

    def __call__(self, knots: Array, old: list[Array], new: list[Array]) -> tuple[Array, float]:
        tree = self._batch.form.tree
        (location, scale), (new_location, new_scale) = map(self._location_and_scale, (old, new))
        logits = new_location + (tree.logits(knots[:, 1:-1]) - location) * new_scale / scale
        moved = pad(tree.knots(logits))
        jacobian = (
            np.log(new_scale / scale).sum() + _log_volume(tree, moved) - _log_volume(tree, knots)
        )
        return moved, jacobian


def _log_volume(tree: Tree, knots: Array) -> float:
    """log |d knots / d logit V|."""
    below, above = tree.gaps(knots)
    return np.log(below * above / (below + above)).sum()
