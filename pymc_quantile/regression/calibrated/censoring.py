"""Tune the loss where some responses are censored, by the regression engine's means.

Each censored row takes the response of one donor near it, and its score is put down to that donor.
Rows whose fit passes their censoring limit are left out.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.regression.calibrated.scored_rows import Sample, ScoredRows
from pymc_quantile.regression.calibrated.tuning import Tuning, tune
from pymc_quantile.regression.engine.censoring import donor_values
from pymc_quantile.regression.engine.identification import identified_weights
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods

_PASSES = 3  # between the fit and the rows that it leaves out
_LEAST_WEIGHT = 1e-3  # of its weight that such a row keeps, so that the curvature can be inverted


def impute_and_tune(
    rows: ScoredRows,
    sides: Array,
    mu: Array,
    pilot_rate: Array,
    directions: Array,
    pooled: Array | None,
) -> tuple[ScoredRows, Tuning]:
    """Impute any censored rows, and tune the loss. Return the imputed rows, and the tuning.

    `sides` are 1 for a row that is censored on the right, -1 on the left, and else 0.
    """
    centre = mu.mean(axis=0)
    imputed, censoring_limits = _imputed(rows, sides, centre, directions)
    for _ in range(_PASSES if sides.any() else 1):
        identified = imputed._replace(
            weights=rows.weights * identified_weights(centre, censoring_limits)
        )
        identified = identified.with_spans(centre, directions)
        tuning = tune(identified, mu, pilot_rate, directions, pooled)
        centre = tuning.centre
    return identified, tuning


def _imputed(
    rows: ScoredRows, sides: Array, centre: Array, directions: Array
) -> tuple[ScoredRows, Array]:
    """Return the rows with each censored one given a donor's value, and all censoring limits."""
    y = rows.y.copy()
    donors = np.arange(len(y))
    censoring_limits = np.repeat([[-np.inf], [np.inf], [1], [_LEAST_WEIGHT]], len(y), axis=1)
    rng = np.random.default_rng(0)
    for whole in rows.parts:
        part = whole[rows.weights[whole] > 0]
        if not sides[part].any():
            continue
        counts = np.ones(len(part))
        near = Neighbourhoods(directions[part], centre[part], y[part], sides[part], counts)
        given = donor_values(y[part], sides[part], centre[part], rows.weights[part], near, rng)
        censored = part[sides[part] != 0]
        # Past its limit a row's score is its own, whoever gave the value.
        is_short = sides[censored] * (y[censored] - centre[censored]) < 0
        chosen = np.arange(len(censored)), rng.integers(given.values.shape[1], size=len(censored))
        donors[censored[is_short]] = part[given.donors[chosen][is_short]]
        y[censored] = given.values[chosen]
        censoring_limits[:3, part] = given.censoring_limits
    samples = tuple(_credited_to_donors(sample, donors) for sample in rows.samples)
    return rows._replace(y=y, samples=samples), censoring_limits


def _credited_to_donors(sample: Sample, donors: Array) -> Sample:
    """Return the sample in which each row's score is put down to its donor."""
    observations = np.zeros(len(donors), int)
    observations[sample.rows] = sample.observations
    return sample._replace(observations=observations[donors[sample.rows]])
