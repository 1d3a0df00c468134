"""The compiled loop that takes turns between the model's parameters and the knots."""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel
from pymc_quantile.pyramids.step.batch import (
    Batch,
    accept_trial,
    copy_side,
    move_knots,
    score_batch,
)
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.interweaving import (
    HOLD_DATA_SCALE,
    HOLD_STANDARDISED,
    hold_data_scale,
    hold_standardised,
)
from pymc_quantile.pyramids.step.row_scores import intervals_to_unit
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL
from pymc_quantile.pyramids.step.tables import build_tables
from pymc_quantile.pyramids.step.walks import Walks, decide, propose


@kernel
def log_density(batches: tuple[Batch, ...], side: int, knot_free: float, others: int) -> float:
    """Return the sum of the terms that the moves change, as a density of the knots themselves."""
    total = knot_free
    for batch in batches:
        total += score_batch(batch, side) if total > -np.inf else 0.0
    total += call(others) if total > -np.inf else 0.0
    return total if total < np.inf else -np.inf


@kernel
def run_rounds(
    batches: tuple[Batch, ...],
    walks: Walks,
    schedule: Array,
    vector: Array,
    knot_free: float,
    evaluate: int,
    others: int,
    first: int,
    stop: int,
    gain: float,
    rng: np.random.Generator,
) -> None:
    """Update the parameters in `vector`, and the knots.

    `schedule` has the walk and the carry of each proposal in a round. `evaluate` writes every
    batch's TRIAL side for the present `vector`, and returns the terms that no knot enters.
    """
    kept = vector.copy()
    noise = np.empty(len(vector) + 1)
    for index in range(first, stop):
        current = log_density(batches, CURRENT, knot_free, others)
        has_moved = False
        for turn in range(len(schedule)):
            walk = schedule[turn, 0]
            carry = schedule[turn, 1]
            jacobian = 0.0
            for i in range(len(noise)):
                noise[i] = rng.standard_normal()
            propose(walks, walk, vector, noise)
            trial_knot_free = call(evaluate)
            for batch in batches:
                intervals_to_unit(batch.rows)
                if carry == HOLD_DATA_SCALE:
                    jacobian += hold_data_scale(batch)
                elif carry == HOLD_STANDARDISED:
                    jacobian += hold_standardised(batch)
            proposed = log_density(batches, TRIAL, trial_knot_free, others)
            accepted = decide(walks, walk, proposed - current + jacobian, gain > 0, rng.random())
            for i in range(len(vector)):
                if accepted:
                    kept[i] = vector[i]
                else:
                    vector[i] = kept[i]
            for batch in batches:
                if accepted:
                    accept_trial(batch)
                else:
                    copy_side(batch, CURRENT, TRIAL)
            if accepted:
                current = proposed
                knot_free = trial_knot_free
                has_moved = True
        for batch in batches:
            if has_moved and batch.rows.moving:
                build_tables(batch.rows)
            move_knots(batch, index, index + 1, gain, others, rng)
