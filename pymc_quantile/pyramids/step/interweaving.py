"""Ways to carry the knots along when the model's other parameters move.

Each is a deterministic, reversible map from the CURRENT knots to the TRIAL ones, and adds the
log of each pyramid's Jacobian to `out`.
"""

import math

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, small_kernel
from pymc_quantile.pyramids.maths import families
from pymc_quantile.pyramids.maths.standard_laws import UNIT, cdf, log_pdf, ppf
from pymc_quantile.pyramids.step.batch import Batch
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL
from pymc_quantile.pyramids.step.target import (
    KNOT,
    LEFT,
    MEDIAN_DIRICHLET,
    ORDER,
    RIGHT,
    add_log,
)

# The last is HOLD_DATA_SCALE, with the groups' effects carried too; see `effects.py`.
HOLD_KNOTS, HOLD_DATA_SCALE, HOLD_STANDARDISED, HOLD_EFFECTS = range(4)


@small_kernel
def shift_and_stretch(batch: Batch, pyramid: int, law: int, shift: float, ratio: float) -> float:
    """Take a pyramid's knots from z to shift + ratio z on a law's scale; return log |Jacobian|."""
    if shift == 0 and ratio == 1:
        return 0.0
    old = batch.states[CURRENT, pyramid, KNOT]
    new = batch.states[TRIAL, pyramid, KNOT]
    log_jacobian = (len(old) - 2) * math.log(ratio)
    for knot in range(1, len(old) - 1):
        z = ppf(law, old[knot])
        new[knot] = cdf(law, shift + ratio * z)
        log_jacobian += log_pdf(law, shift + ratio * z) - log_pdf(law, z)
    return log_jacobian


@inner_kernel
def hold_data_scale(batch: Batch, out: Array) -> None:
    """Move the knots so that `base.icdf(knots)` stays fixed.

    The base's location and scale trade off against the knots, so the two must move together.
    """
    base_parameters = batch.base_parameters
    call(batch.carry)
    for pyramid in range(batch.states.shape[1]):
        if batch.base_law == UNIT:
            out[pyramid] += batch.log_jacobians[pyramid]
            continue
        shift = (
            base_parameters[CURRENT, 0, pyramid] - base_parameters[TRIAL, 0, pyramid]
        ) / base_parameters[TRIAL, 1, pyramid]
        ratio = base_parameters[CURRENT, 1, pyramid] / base_parameters[TRIAL, 1, pyramid]
        out[pyramid] += shift_and_stretch(batch, pyramid, batch.base_law, shift, ratio)


@inner_kernel
def to_data_scale(law: int, base_parameters: Array, knots: Array) -> None:
    """Overwrite a table of knots with what `hold_data_scale` holds, for one side's bases."""
    for pyramid in range(len(knots)):
        for knot in range(knots.shape[1]):
            z = ppf(law, knots[pyramid, knot])
            knots[pyramid, knot] = base_parameters[0, pyramid] + base_parameters[1, pyramid] * z


def hold_data_scale_by_scipy(
    family: str, base_parameters: Array, states: Array, out: Array
) -> float:
    """Do as `hold_data_scale` for a family that has no standard law, but overwrite `out`."""
    has_moved = (base_parameters[CURRENT] != base_parameters[TRIAL]).any(axis=0)
    before, after = (list(side[:, has_moved, None]) for side in base_parameters)
    held = families.evaluate(family, "ppf", states[CURRENT, has_moved, KNOT, 1:-1], before)
    states[TRIAL, has_moved, KNOT, 1:-1] = families.evaluate(family, "cdf", held, after)
    gain = families.evaluate(family, "logpdf", held, after)
    out[:] = 0
    out[has_moved] = (gain - families.evaluate(family, "logpdf", held, before)).sum(axis=1)
    return 0.0


@inner_kernel
def hold_standardised(batch: Batch, out: Array) -> None:
    """Keep each logit V at the same number of prior standard deviations from its centre.

    Many splits pin a random centre or concentration down tightly, though the data may say little of
    them. With gaps b and a to the parents, d knot / d logit V = a b / (a + b).
    """
    for pyramid in range(batch.states.shape[1] if batch.prior_moves else 0):
        old = batch.states[CURRENT, pyramid, KNOT]
        new = batch.states[TRIAL, pyramid, KNOT]
        total = 0.0
        product = 1.0
        for knot in batch.tree[ORDER, 1:-1]:
            left = batch.tree[LEFT, knot]
            right = batch.tree[RIGHT, knot]
            prior = batch.prior[:, :, pyramid, knot - 1]
            has_same_prior = prior[CURRENT, 0] == prior[TRIAL, 0]
            has_same_prior &= prior[CURRENT, 1] == prior[TRIAL, 1]
            if has_same_prior and new[left] == old[left] and new[right] == old[right]:
                continue
            below = old[knot] - old[left]
            above = old[right] - old[knot]
            odds = below / above
            ratio = 1.0
            if not has_same_prior:
                ratio = math.sqrt(prior[CURRENT, 0] / prior[TRIAL, 0])
                deviation = odds / _central_odds(prior[CURRENT, 1], batch.family[0])
                odds = deviation**ratio * _central_odds(prior[TRIAL, 1], batch.family[0])
            width = new[right] - new[left]
            new[knot] = new[left] + width / (1 + 1 / odds)
            volume = (new[knot] - new[left]) * (new[right] - new[knot]) / width
            factor = ratio * volume * (below + above) / (below * above)
            total, product = add_log(total, product, factor, 1.0)
        out[pyramid] += total + math.log(product)


@small_kernel
def _central_odds(center: float, family: int) -> float:
    """Return V / (1 - V) at a split's centre."""
    return math.exp(center) if family == MEDIAN_DIRICHLET else center / (1 - center)
