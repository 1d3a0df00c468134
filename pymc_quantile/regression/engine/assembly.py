"""Put the pieces together for rows in memory: their columns, their responses and their design."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.workers import Workers
from pymc_quantile.regression.engine import censoring
from pymc_quantile.regression.engine.end_masses import find_end_masses, spread_out
from pymc_quantile.regression.engine.memory import MemorySource
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.start import Start
from pymc_quantile.regression.engine.terms import Columns, Layout
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods
from pymc_quantile.regression.tables.preparation import Prepared
from pymc_quantile.regression.tables.training import Training

_MOST_COPIES = 100_000  # of counted rows in all, each of which can find donors of its own


def in_memory(
    prepared: Prepared, layout: Layout, rng: np.random.Generator, workers: Workers
) -> MemorySource:
    """Return the training rows as a source for the solver."""
    training = prepared.training
    design = training.design
    rows, units = prepared.distinct or (slice(None), training.units)
    end_masses = []
    if layout.size:
        end_masses = find_end_masses(design.y, training.units.weights, training.sides)
    is_censored = training.sides.any()
    if is_censored or end_masses:
        rows, units = _copied(np.arange(len(design.y))[rows], units)
    scheme = units.scheme.merged(rng)
    source_of = partial(
        MemorySource, scheme=scheme, is_dependent=units.is_dependent, rng=rng, workers=workers
    )
    if not (layout.size or is_censored):
        part = Part.of(Columns.plain(design.x[rows]), design.y[rows], units, scheme, layout)
        return source_of(part, basis=training.scaling.basis)

    y = _recorded(training, rows, rng) if is_censored else design.y[rows]
    columns = layout.fitted_columns(design.frame).take(rows)
    part = Part.of(columns, spread_out(y, end_masses), units, scheme, layout)
    source = source_of(part)
    # The centres say which rows are neighbours. They are found again once the rows are imputed.
    typical = part
    for _ in range(constants.IMPUTATION_ROUNDS if is_censored else 0):
        centre = Start.of(source, layout).centre
        sides = training.sides[rows]
        centres = centre.left_out(typical) if layout.groupings else centre.fitted(typical)
        near = Neighbourhoods(design.x[rows], centres, part.y, sides, units.counts)
        imputed = censoring.impute(part, sides, centres, near, rng)
        typical = replace(part, y=imputed.typical)
        source = source_of(imputed.part)
    return source


def with_span_of_errors(training: Training, layout: Layout, workers: Workers) -> Training:
    """Return rows in time with the span of dependence that is left once the effects are fitted."""
    units = replace(training.units, time=None, clusters=None)
    rng = np.random.default_rng(0)
    scheme = units.scheme.merged(rng)
    part = Part.of(
        layout.fitted_columns(training.design.frame), training.design.y, units, scheme, layout
    )
    source = MemorySource(part, scheme, False, rng, workers)
    residuals = Start.of(source, layout).centre.residuals(part)[0]
    return training.sampled_as(training.units.with_span(training.scores(residuals)))


def _copied(rows: Array, units: Units) -> tuple[Array, Units]:
    """Return counted rows as copies of themselves, so that each copy can get a value of its own."""
    copies = np.ceil(units.counts * min(1, _MOST_COPIES / units.counts.sum())).astype(int)
    origins = np.arange(len(rows)).repeat(copies)
    return rows[origins], replace(units.take(origins), counts=(units.counts / copies)[origins])


def _recorded(training: Training, rows: slice | Array, rng: np.random.Generator) -> Array:
    """Return a censored row's limit, and for a rounded row a value within its interval."""
    lower = training.lower[rows]
    upper = training.upper[rows]
    lower = np.where(np.isinf(lower), upper, lower)
    upper = np.where(np.isinf(upper), lower, upper)
    return lower + (upper - lower) * rng.random(len(lower))
