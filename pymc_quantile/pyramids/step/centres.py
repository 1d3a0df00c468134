"""Compiled moves on a pyramid that is the `center` of a batch of others, its children.

Each of its splits is then the mean of the children's same split. Where the groups are large, their
splits are known and the centre moves best alone. Where they are small, their splits follow the
centre and must move with it. Every split gets one proposal of each kind, which is the interweaving
of Yu and Meng (2011).
"""

import math

import numpy as np

from pymc_quantile.numerics.jit import inner_kernel, small_kernel
from pymc_quantile.pyramids.maths.standard_laws import UNIT
from pymc_quantile.pyramids.step.batch import Batch, target_in
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.interweaving import shift_and_stretch
from pymc_quantile.pyramids.step.moves import bactrian_jump, propose_subtree, stretch_subtrees
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL
from pymc_quantile.pyramids.step.sweeps import SUBTREE, SUBTREE_ACCEPTANCE
from pymc_quantile.pyramids.step.target import (
    KNOT,
    LEFT,
    RIGHT,
    copy_knots,
    likelihood_change,
    score_cells,
    set_prior,
    split_constants,
    split_factor,
)

_BEST_JUMP = 4.6  # over the root of the children's total concentration, which is 2.3 sds of a logit


@small_kernel
def _gaps(batch: Batch, side: int, pyramid: int, knot: int) -> tuple[float, float]:
    """Return a knot's distances to its left and its right parent."""
    knots = batch.states[side, pyramid, KNOT]
    below = knots[knot] - knots[batch.tree[LEFT, knot]]
    return below, knots[batch.tree[RIGHT, knot]] - knots[knot]


@inner_kernel
def take_centres(children: Batch, centres: Batch, side: int) -> None:
    """Write the splits of the `centres` into the children's priors, on one side."""
    for child, centre in enumerate(children.centres):
        for knot in range(1, children.states.shape[3] - 1):
            below, above = _gaps(centres, side, centre, knot)
            children.prior[side, 1, child, knot - 1] = below / (below + above)


@small_kernel
def _children_log_prior(children: Batch, centre: int, knot: int, mean: float, side: int) -> float:
    """Return the log-density of the logits of one split, in all of a centre's children."""
    family = children.family[0]
    total = 0.0
    last = np.nan
    constants = (0.0, 0.0)
    for child in range(len(children.centres)):
        if children.centres[child] != centre:
            continue
        a = children.prior[CURRENT, 0, child, knot - 1]
        if a != last:
            last = a
            constants = split_constants(a, mean, family)
        below, above = _gaps(children, side, child, knot)
        total += constants[0] + split_factor(below, above, a, mean, family, constants[1])
        total += math.log(below * above / (below + above))
    return total


@small_kernel
def _shift_children(children: Batch, centre: int, knot: int, jump: float) -> float:
    """Add the jump to one split's logit in a centre's children. Return the log-likelihood gain."""
    left = children.tree[LEFT, knot]
    right = children.tree[RIGHT, knot]
    gain = 0.0
    for child in range(len(children.centres)):
        if children.centres[child] == centre and gain > -np.inf:
            target = target_in(children, child, 0)
            state = children.states[CURRENT, child]
            trial = children.states[TRIAL, child]
            below, above = _gaps(children, CURRENT, child, knot)
            stretch_subtrees(target, state, trial, knot, math.log(below / above) + jump)
            gain += likelihood_change(target, state, trial, left, right)
    return gain


@small_kernel
def _step_alone(children: Batch, centre: int, knot: int) -> float:
    """Return the length of a jump with the children held, from how tightly they pin the centre."""
    total = 2.0
    for child in range(len(children.centres)):
        if children.centres[child] == centre:
            total += children.prior[CURRENT, 0, child, knot - 1]
    return _BEST_JUMP / math.sqrt(total)


@small_kernel
def _try_split(
    centres: Batch,
    children: Batch,
    centre: int,
    knot: int,
    jump: float,
    with_children: bool,
    others: int,
    least: float,
) -> bool:
    """Keep a jump in one split's logit if the log-density gains over `least`. Say if it did."""
    target = target_in(centres, centre, 0)
    state = centres.states[CURRENT, centre]
    trial = centres.states[TRIAL, centre]
    left, right, gain, _ = propose_subtree(target, state, trial, knot, jump)
    # A centre has no rows, but its cells may be too thin.
    gain += score_cells(target, trial, left, right)
    if with_children:
        gain -= call(others)
        gain += _shift_children(children, centre, knot, jump)
        gain += call(others) if gain > -np.inf else 0.0
    for side in (CURRENT, TRIAL):
        below, above = _gaps(centres, side, centre, knot)
        log_prior = _children_log_prior(children, centre, knot, below / (below + above), side)
        gain += log_prior if side == TRIAL else -log_prior

    kept, dropped = (TRIAL, CURRENT) if gain > least else (CURRENT, TRIAL)
    copy_knots(centres.states[kept, centre], centres.states[dropped, centre], left, right)
    for child in range(len(children.centres) if with_children else 0):
        if children.centres[child] == centre:
            copy_knots(children.states[kept, child], children.states[dropped, child], left, right)
    return gain > least


@inner_kernel
def move_centres(
    centres: Batch, children: Batch, gain: float, others: int, rng: np.random.Generator
) -> None:
    """Try both moves on every split of the `centres`, just after the children's own moves."""
    for centre in range(centres.states.shape[1]):
        prior = centres.prior[CURRENT, :, centre]
        set_prior(centres.nodes, prior[0], prior[1], centres.family[0])
        for knot in range(1, centres.states.shape[3] - 1):
            for with_children in (True, False):
                step = centres.scales[centre, knot]
                step = step if with_children else _step_alone(children, centre, knot)
                jump = step * bactrian_jump(rng.standard_normal(), rng.random())
                least = -rng.standard_exponential()
                is_kept = _try_split(
                    centres, children, centre, knot, jump, with_children, others, least
                )
                if with_children:
                    centres.scales[centre, knot] *= math.exp(gain * (is_kept - SUBTREE_ACCEPTANCE))
                    centres.tally[0, SUBTREE] += is_kept / (centres.states.shape[3] - 2)
        centres.tally[1, SUBTREE] += 1
    take_centres(children, centres, CURRENT)


@inner_kernel
def hold_centres(centres: Batch, children: Batch) -> float:
    """Keep each centre's knots on the data's scale under its children's mean base.

    Return the log Jacobian. All the children's locations can shift one way while their centre's
    knots shift back. The data see nothing of that ridge, and this follows its curve.
    """
    log_jacobian = 0.0
    for centre in range(centres.states.shape[1] if children.base_law != UNIT else 0):
        shift = 0.0
        old_scale = 0.0
        new_scale = 0.0
        for child in range(len(children.centres)):
            if children.centres[child] == centre:
                shift += (
                    children.base_parameters[CURRENT, 0, child]
                    - children.base_parameters[TRIAL, 0, child]
                )
                old_scale += children.base_parameters[CURRENT, 1, child]
                new_scale += children.base_parameters[TRIAL, 1, child]
        if old_scale:
            log_jacobian += shift_and_stretch(
                centres, centre, children.base_law, shift / new_scale, old_scale / new_scale
            )
    return log_jacobian
