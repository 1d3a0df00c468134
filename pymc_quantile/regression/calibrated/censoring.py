"""Tune the loss where some responses are censored, by the regression engine's means.

Each censored row takes the response of one donor near it, and its score is put down to that donor.
Rows whose fit passes all that can be seen near them are left out.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.regression.calibrated.rows import Rows, Sample
from pymc_quantile.regression.calibrated.tuning import Tuning, tune
from pymc_quantile.regression.engine.censoring import donations
from pymc_quantile.regression.engine.visibility import visibility
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods

_PASSES = 3  # between the fit and the rows that it leaves out
_TRACE = 1e-3  # of its weight that such a row keeps, so that the curvature can be inverted


def fill_and_tune(
    rows: Rows, sides: Array, mu: Array, pilot_rate: Array, directions: Array, pooled: Array | None
) -> tuple[Rows, Tuning]:
    """Fill in any censored rows, and tune the loss. Return the filled rows, and the tuning.

    `sides` are 1 for a row that is censored on the right, -1 on the left, and else 0.
    """
    centre = mu.mean(axis=0)
    filled, horizons = _filled(rows, sides, centre, directions)
    for _ in range(_PASSES if sides.any() else 1):
        seen = filled._replace(weights=rows.weights * visibility(centre, horizons))
        seen = seen.with_spans(centre, directions)
        tuning = tune(seen, mu, pilot_rate, directions, pooled)
        centre = tuning.centre
    return seen, tuning


def _filled(rows: Rows, sides: Array, centre: Array, directions: Array) -> tuple[Rows, Array]:
    """Return the rows with each censored one given a donor's value, and all rows' horizons."""
    y = rows.y.copy()
    donors = np.arange(len(y))
    horizons = np.repeat([[-np.inf], [np.inf], [1], [_TRACE]], len(y), axis=1)
    rng = np.random.default_rng(0)
    for whole in rows.parts:
        part = whole[rows.weights[whole] > 0]
        if not sides[part].any():
            continue
        counts = np.ones(len(part))
        near = Neighbourhoods(directions[part], centre[part], y[part], sides[part], counts)
        given = donations(y[part], sides[part], centre[part], rows.weights[part], near, rng)
        lost = part[sides[part] != 0]
        # Past its limit a row's score is its own, whoever gave the value.
        is_short = sides[lost] * (y[lost] - centre[lost]) < 0
        chosen = np.arange(len(lost)), rng.integers(given.values.shape[1], size=len(lost))
        donors[lost[is_short]] = part[given.donors[chosen][is_short]]
        y[lost] = given.values[chosen]
        horizons[:3, part] = given.horizons
    samples = tuple(_lent(sample, donors) for sample in rows.samples)
    return rows._replace(y=y, samples=samples), horizons


def _lent(sample: Sample, donors: Array) -> Sample:
    """Return the sample in which each row's score is put down to its donor."""
    owners = np.zeros(len(donors), int)
    owners[sample.rows] = sample.owners
    return sample._replace(owners=owners[donors[sample.rows]])
