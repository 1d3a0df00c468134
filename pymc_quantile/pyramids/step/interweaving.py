"""Ways to carry the knots along when the model's other parameters move.

Each is a deterministic, reversible map from the CURRENT knots to the TRIAL ones, and returns the
log of its Jacobian.
"""

import math

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel
from pymc_quantile.pyramids.maths import families
from pymc_quantile.pyramids.maths.standard_laws import UNIT, cdf, log_pdf, ppf
from pymc_quantile.pyramids.step.batch import Batch
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL
from pymc_quantile.pyramids.step.target import KNOT, LEFT, MEDIAN_DIRICHLET, ORDER, RIGHT

HOLD_KNOTS, HOLD_DATA_SCALE, HOLD_STANDARDISED = range(3)


@inner_kernel
def hold_data_scale(batch: Batch) -> float:
    """Move the knots so that `base.icdf(knots)` stays fixed. Return the log Jacobian.

    The base's location and scale trade off against the knots, so the two must move together.
    """
    law = batch.frame_law
    frame = batch.frame
    jacobian = 0.0
    if law == UNIT:
        return call(batch.carry)
    for pyramid in range(batch.states.shape[1]):
        old = batch.states[CURRENT, pyramid, KNOT]
        new = batch.states[TRIAL, pyramid, KNOT]
        shift = (frame[CURRENT, 0, pyramid] - frame[TRIAL, 0, pyramid]) / frame[TRIAL, 1, pyramid]
        ratio = frame[CURRENT, 1, pyramid] / frame[TRIAL, 1, pyramid]
        for knot in range(1, len(old) - 1):
            z = ppf(law, old[knot])
            new[knot] = cdf(law, shift + ratio * z)
            jacobian += log_pdf(law, shift + ratio * z) - log_pdf(law, z)
        jacobian += (len(old) - 2) * math.log(ratio)
    return jacobian


@inner_kernel
def to_data_scale(batch: Batch, knots: Array) -> None:
    """Overwrite a table of knots with what `hold_data_scale` holds."""
    for pyramid in range(len(knots)):
        location = batch.frame[CURRENT, 0, pyramid]
        scale = batch.frame[CURRENT, 1, pyramid]
        for knot in range(knots.shape[1]):
            knots[pyramid, knot] = location + scale * ppf(batch.frame_law, knots[pyramid, knot])


def hold_data_scale_by_scipy(family: str, frame: Array, states: Array) -> float:
    """Do as `hold_data_scale`, for a family with a shape parameter and so no standard law."""
    before, after = (list(by_draw[..., None]) for by_draw in frame)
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
        old = batch.states[CURRENT, pyramid, KNOT]
        new = batch.states[TRIAL, pyramid, KNOT]
        for knot in batch.tree[ORDER, 1:-1]:
            prior = batch.prior[:, :, pyramid, knot - 1]
            center = prior[CURRENT, 1]
            new_center = prior[TRIAL, 1]
            if batch.family[0] != MEDIAN_DIRICHLET:
                center = math.log(center / (1 - center))
                new_center = math.log(new_center / (1 - new_center))
            ratio = math.sqrt(prior[CURRENT, 0] / prior[TRIAL, 0])
            left = batch.tree[LEFT, knot]
            right = batch.tree[RIGHT, knot]
            below = old[knot] - old[left]
            above = old[right] - old[knot]
            logit = new_center + (math.log(below / above) - center) * ratio
            width = new[right] - new[left]
            new[knot] = new[left] + width / (1 + math.exp(-logit))
            volume = (new[knot] - new[left]) * (new[right] - new[knot]) / width
            jacobian += math.log(ratio * volume * (below + above) / (below * above))
    return jacobian
