"""Ways to carry the knots along when the model's other parameters move.

Each is a deterministic, reversible map from the CURRENT knots to the TRIAL ones, and returns the
log of its Jacobian.
"""

import math

import numpy as np

from pymc_quantile.common.jit import inner_kernel
from pymc_quantile.common.types import Array
from pymc_quantile.pyramid import families
from pymc_quantile.pyramid.standard_laws import UNIT, cdf, log_pdf, ppf
from pymc_quantile.step.batch import Batch
from pymc_quantile.step.callback import call
from pymc_quantile.step.rows import CURRENT, TRIAL
from pymc_quantile.step.target import KNOT, LEFT, ORDER, RIGHT

HOLD_KNOTS, HOLD_DATA_SCALE, HOLD_STANDARDISED = range(3)
_EXPLAINED = 0.4  # of a knot's variance, before it drifts with the parameters
_DRAWS_A_PARAMETER = 30  # With fewer, chance alone could explain that much.


@inner_kernel
def hold_data_scale(batch: Batch, before: Array, after: Array) -> float:
    """Keep `base.icdf(knots)` fixed, since the base's location and scale trade off against them.

    A knot that the data leave free, as beyond the censoring, follows the parameters instead: it
    moves by its `drift` times their change.
    """
    law, frame, jacobian = batch.frame_law, batch.frame, 0.0
    if law == UNIT:
        return call(batch.carry)
    for pyramid in range(batch.states.shape[1]):
        old, new = batch.states[CURRENT, pyramid, KNOT], batch.states[TRIAL, pyramid, KNOT]
        location, scale = frame[CURRENT, 0, pyramid], frame[CURRENT, 1, pyramid]
        for knot in range(1, len(old) - 1):
            z = ppf(law, old[knot])
            held = location + scale * z
            for i in range(batch.drift.shape[2]):
                held += batch.drift[pyramid, knot - 1, i] * (after[i] - before[i])
            moved = (held - frame[TRIAL, 0, pyramid]) / frame[TRIAL, 1, pyramid]
            new[knot] = cdf(law, moved)
            jacobian += log_pdf(law, moved) - log_pdf(law, z)
        jacobian += (len(old) - 2) * math.log(scale / frame[TRIAL, 1, pyramid])
    return jacobian


@inner_kernel
def to_data_scale(batch: Batch, knots: Array) -> None:
    """Overwrite a table of knots with what `hold_data_scale` holds."""
    for pyramid in range(len(knots)):
        location, scale = batch.frame[CURRENT, 0, pyramid], batch.frame[CURRENT, 1, pyramid]
        for knot in range(knots.shape[1]):
            knots[pyramid, knot] = location + scale * ppf(batch.frame_law, knots[pyramid, knot])


def learn_drift(held: Array, vectors: Array) -> Array:
    """Regress the knots (draw, pyramid, knot) on the parameters (draw, parameter).

    A slope that explains little is left at zero, since its error would cost more than it gains.
    """
    x, y = vectors - vectors.mean(axis=0), (held - held.mean(axis=0)).reshape(len(held), -1)
    if len(x) < _DRAWS_A_PARAMETER * x.shape[1]:
        return np.zeros((*held.shape[1:], 0))
    slopes = np.linalg.lstsq(x, y)[0]
    is_telling = (x @ slopes).var(axis=0) > _EXPLAINED * y.var(axis=0)
    return np.ascontiguousarray((slopes * is_telling).T).reshape(*held.shape[1:], -1)


def hold_data_scale_by_scipy(family: str, frame: Array, states: Array) -> float:
    """The same for a family with a shape parameter, which has no standard law."""
    before, after = (list(own[..., None]) for own in frame)
    held = families.evaluate(family, "ppf", states[CURRENT, :, KNOT, 1:-1], before)
    states[TRIAL, :, KNOT, 1:-1] = families.evaluate(family, "cdf", held, after)
    gain = families.evaluate(family, "logpdf", held, after)
    return float((gain - families.evaluate(family, "logpdf", held, before)).sum())


@inner_kernel
def hold_standardised(batch: Batch) -> float:
    """Keep each logit V at the same number of prior standard deviations from its centre.

    Many splits pin a random concentration down tightly, though the data may say little of them.
    With gaps b and a to the parents, d knot / d logit V = a b / (a + b).
    """
    jacobian = 0.0
    for pyramid in range(batch.states.shape[1]):
        old, new = batch.states[CURRENT, pyramid, KNOT], batch.states[TRIAL, pyramid, KNOT]
        for knot in batch.tree[ORDER, 1:-1]:
            prior = batch.prior[:, :, pyramid, knot - 1]
            center, new_center = prior[CURRENT, 1], prior[TRIAL, 1]
            if not batch.family[0]:
                center = math.log(center / (1 - center))
                new_center = math.log(new_center / (1 - new_center))
            ratio = math.sqrt(prior[CURRENT, 0] / prior[TRIAL, 0])
            left, right = batch.tree[LEFT, knot], batch.tree[RIGHT, knot]
            below, above = old[knot] - old[left], old[right] - old[knot]
            logit = new_center + (math.log(below / above) - center) * ratio
            width = new[right] - new[left]
            new[knot] = new[left] + width / (1 + math.exp(-logit))
            volume = (new[knot] - new[left]) * (new[right] - new[knot]) / width
            jacobian += math.log(ratio * volume * (below + above) / (below * above))
    return jacobian
