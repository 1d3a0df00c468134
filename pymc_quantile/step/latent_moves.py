"""Compiled moves on the normals behind a batch of copula pyramids.

The normals are split into blocks, each with a Gaussian prior. Moves come in random order, which
makes the whole run reversible, so that it can serve as one Metropolis-Hastings proposal.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.jit import inner_kernel, kernel
from pymc_quantile.common.types import Array
from pymc_quantile.step import target as compiled
from pymc_quantile.step.moves import stretch_subtrees, two_humped

NORMAL_RANGE = 8.0


class Layer(NamedTuple):
    """What stays fixed while the normals move."""

    tree: Array
    nodes: Array
    tables: Array  # the fields of every pyramid's `Tables`, flattened and joined
    offsets: Array  # where each starts
    logits: Array  # (knot, grid): logit V at normals equally spaced over +-NORMAL_RANGE
    places: Array  # (block, member): the flat position in (pyramid, knot)


@inner_kernel
def _logit(table: Array, normal: float) -> float:
    """Cubic interpolation in one knot's table."""
    position = (normal + NORMAL_RANGE) / (2 * NORMAL_RANGE) * (len(table) - 1)
    i = int(min(max(position, 1.0), len(table) - 3.0))
    t = position - i
    outer = t * (t - 1) * ((t + 1) * table[i + 2] - (t - 2) * table[i - 1]) / 6
    return outer + (t + 1) * (t - 2) * ((t - 1) * table[i] - t * table[i + 1]) / 2


@kernel
def _target(layer: Layer, row: int) -> compiled.Target:
    at, flat = layer.offsets[4 * row :], layer.tables
    return compiled.Target(
        layer.tree,
        layer.nodes,
        False,
        False,
        flat[at[0] : at[1]].reshape(3, (at[1] - at[0]) // 3),
        flat[at[1] : at[2]].reshape(3, (at[2] - at[1]) // 3),
        flat[at[2] : at[3]].reshape(3, (at[3] - at[2]) // 3),
        flat[at[3] : at[4]].reshape(3, (at[4] - at[3]) // 3),
        0,
    )


@inner_kernel
def _set_normal(
    target: compiled.Target, logits: Array, state: Array, trial: Array, knot: int, normal: float
) -> float:
    """Move one normal, unless the likelihood rules it out. Return the gain in log-likelihood."""
    left, right = target.tree[compiled.LEFT, knot], target.tree[compiled.RIGHT, knot]
    if abs(normal) > NORMAL_RANGE:
        return -np.inf
    stretch_subtrees(target, state, trial, knot, _logit(logits[knot - 1], normal))
    change = compiled.likelihood_change(target, state, trial, left, right)
    compiled.settle(target, state, trial, left, right, 0.0 if change > -np.inf else -np.inf, 0.5)
    return change


@kernel
def move_normals(
    layer: Layer,
    states: Array,
    normals: Array,
    mean: Array,
    precision: Array,
    axes: Array,
    sds: Array,
    scales: Array,
    sweeps: int,
    gain: float,
    rng: np.random.Generator,
) -> float:
    """Update `normals` (block, member) in place; return the gain in log-posterior.

    The rows of `axes` are each block's principal axes, and `sds` their standard deviations. The
    last column of `scales` is for the move on a whole block: an autoregressive step along each
    axis (Neal, 1998), which leaves the prior invariant and redraws the short axes outright.
    """
    blocks, members = normals.shape
    choices = members + 1 + members // 5  # those past `members` move the whole block
    size = states.shape[2] - 2
    targets = [_target(layer, row) for row in range(len(states))]
    trials = states.copy()
    for row in range(len(states)):
        compiled.start(targets[row], states[row], trials[row])
    total, proposal = 0.0, np.empty(members)

    for _ in range(sweeps * blocks * choices):
        block, chosen = int(blocks * rng.random()), min(int(choices * rng.random()), members)
        whole, scale, old = chosen == members, scales[block, chosen], normals[block]
        first, stop = (0, members) if whole else (chosen, chosen + 1)
        if whole:
            scale = min(scale, sds[block].max())
            proposal[:] = old
            for k in range(members):
                along, share = 0.0, min(scale / sds[block, k], 1.0)
                for i in range(members):
                    along += axes[block, k, i] * (old[i] - mean[block, i])
                jump = (math.sqrt(1 - share**2) - 1) * along
                jump += share * sds[block, k] * rng.standard_normal()
                for i in range(members):
                    proposal[i] += jump * axes[block, k, i]
        else:
            proposal[chosen] = old[chosen] + scale * two_humped(rng.standard_normal(), rng.random())

        prior = likelihood = 0.0
        for i in range(first, stop):
            for j in range(members):
                middle = (old[j] + proposal[j]) / 2 if first <= j < stop else old[j]
                prior -= (proposal[i] - old[i]) * precision[block, i, j] * (middle - mean[block, j])
            row, knot = divmod(layer.places[block, i], size)
            likelihood += _set_normal(
                targets[row], layer.logits, states[row], trials[row], knot + 1, proposal[i]
            )
        accepted = -rng.standard_exponential() < likelihood + (0.0 if whole else prior)
        for i in range(stop - 1, first - 1, -1):
            if accepted:
                old[i] = proposal[i]
            else:
                row, knot = divmod(layer.places[block, i], size)
                _set_normal(targets[row], layer.logits, states[row], trials[row], knot + 1, old[i])
        total += prior + likelihood if accepted else 0.0
        if gain > 0:
            scales[block, chosen] = scale * math.exp(gain * (accepted - 0.3))
    return total


@kernel
def logits_of(layer: Layer, normals: Array) -> Array:
    """logit V, shape (pyramid, knot), of normals that are arranged by block."""
    size = len(layer.logits)
    logits = np.empty(normals.size)
    for position, normal in zip(layer.places.flat, normals.flat):
        logits[position] = _logit(layer.logits[position % size], normal)
    return logits.reshape(-1, size)
