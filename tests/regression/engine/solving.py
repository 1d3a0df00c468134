"""What the engine's tests share: short fits, and the engine's own state for some rows."""

import numpy as np

import pymc_quantile as pq
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.numerics.workers import Workers
from pymc_quantile.regression.engine import assembly, solver
from pymc_quantile.regression.engine.grid import grid_levels
from pymc_quantile.regression.engine.start import Start
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.tables.preparation import prepare
from pymc_quantile.regression.tables.reader import Reader, RowOptions

DRAWS = ("chain", "draw")
LEVELS = np.array([0.1, 0.5, 0.9])


def short_fit(formula, rows, draws=400, **design):
    """Return a seeded fit with one chain."""
    options = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    return pq.fit_regression(formula, rows, draws=draws, **options, **design)


def errors_in_sds(draws, truth):
    """Return how many of their own sds the draws' means lie from the truth."""
    return np.abs(draws.mean(DRAWS).values - truth) / draws.std(DRAWS).values


def solved(formula, rows, **design):
    """Return the training rows, the engine's source for them, and its solution."""
    reader = Reader.of(formula, rows, RowOptions(Sampling(**design)), {})
    prepared = prepare(reader, reader.read(rows))
    layout = Layout(prepared.training)
    source = assembly.in_memory(prepared, layout, np.random.default_rng(0), Workers(1))
    start = Start.of(source, layout) if layout.size else None
    levels = grid_levels(len(rows), layout.terms)
    return prepared.training, source, solver.solve(source, layout, levels, start)


def curve_freedom(rows, **design):
    """Return the effective degrees of freedom of y ~ s(x), with its straight line."""
    effects = solved("y ~ s(x)", rows, **design)[2].penalised.effects
    return 1 + sum(block.freedom[0] for block in effects.learned)


def whole_part(source):
    """Return the one part of a small source."""
    return source.total(lambda part: part)


def dense_columns(part):
    """Return all of a part's columns: the plain terms', the curves' and the groups'."""
    return np.hstack([part.shared, *(columns.toarray() for columns in part.groups)])


def dense_penalty(system):
    """Return a system's penalty P and its prior covariance v, as dense matrices."""
    layout = system.layout
    penalty, prior = np.zeros((2, layout.terms + layout.size, layout.terms + layout.size))
    for block, (root, weights) in zip(layout.blocks, system.priors):
        for places, weight in zip(block.places, weights):
            square = np.ix_(layout.terms + places, layout.terms + places)
            prior[square] = root @ root.T / weight
            penalty[square] = system.dispersions[places[0]] * np.linalg.inv(prior[square])
    return penalty, prior
