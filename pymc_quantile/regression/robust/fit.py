"""Fit the robust posterior: by the bootstrap where it earns its cost, and else by the engine.

Both aim at each level's regression quantile, the coefficients of least expected check loss.
`exact.bootstrap` draws from their Bayesian bootstrap. The engine gives the normal approximation
that the bootstrap tends to, with a sandwich covariance (`engine.solver`). Either is then pooled
across levels.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Options
from pymc_quantile.numerics.workers import Workers
from pymc_quantile.regression.engine import assembly, draws, solver
from pymc_quantile.regression.engine.pooling import pooling_of
from pymc_quantile.regression.engine.posterior import plain_posterior, posterior_with_effects
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.start import Start
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.exact.bootstrap import BootstrapDraws, bootstrap
from pymc_quantile.regression.robust import description, effective_sizes, point_masses, reach
from pymc_quantile.regression.robust.checked import checked
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.regression.robust.monotone_law import MonotoneLaw
from pymc_quantile.regression.robust.plan import FEWEST_DRAWS, Plan, bootstrap_seconds, plan
from pymc_quantile.regression.robust.process import QuantileProcess
from pymc_quantile.regression.robust.with_effects import LawWithEffects
from pymc_quantile.regression.tables.preparation import Prepared

_USUAL_SECONDS = 4.0  # If the default draws of the bootstrap would take longer, there are fewer.
_MOST_NUMBERS = 10**7  # in the default draws of the effects, unless that leaves too few draws


class RobustFit(NamedTuple):
    """A robust fit's law, its simplex `pivots` (chain, draw), and the lines to print."""

    law: RobustLaw
    pivots: Array
    description: dict[str, str]


class SamplerOptions(NamedTuple):
    """What the user's options for the sampler mean here. `draws` is None unless it was given."""

    chains: int
    draws: int | None
    rng: np.random.Generator
    workers: Workers

    @classmethod
    def of(cls, options: Options) -> "SamplerOptions":
        """Read the options that the user gave for the sampler."""
        shows = bool(options.get("progressbar", True)) and not options.get("quiet")
        chains = checks.as_count(options, "chains", 4)
        count = checks.as_count(options, "draws", 0)
        workers = Workers(checks.as_count(options, "cores", 0), shows)
        return cls(chains, count or None, checks.as_generator(options.get("random_seed")), workers)

    def shape(self, affordable: float = 1e9) -> tuple[int, int]:
        """Return the chains and draws, given how many draws in all the default may take."""
        affordable = max(affordable, FEWEST_DRAWS)
        return self.chains, self.draws or min(1000, 25 * math.ceil(affordable / self.chains / 25))


def fit_robust(
    prepared: Prepared, options: SamplerOptions, source: Source | None = None
) -> RobustFit:
    """Return the robust fit. A `source` stands for rows that are not in memory."""
    layout = Layout(prepared.training)
    effective_sizes.check_groups(layout)
    if layout.size and prepared.training.time is not None:
        with_span = assembly.with_span_of_errors(layout.training, layout, options.workers)
        prepared = prepared.of(with_span)
        layout = Layout(prepared.training)
    training = prepared.training
    lines = training.size.check()
    weakest = effective_sizes.weakest_terms(training)
    # The engine allows for a few crossed clusters better than the bootstrap does.
    chosen = plan(prepared, weakest[-1].units)
    checks.require_room(math.prod(options.shape()), len(chosen.levels) * layout.terms)

    fit = None
    if not chosen.needs_bootstrap:
        source = source or assembly.in_memory(prepared, layout, options.rng, options.workers)
        start = Start.of(source, layout) if layout.size else None
        if start is not None:
            chosen = chosen.short_of(start.far_shares())
        solution = solver.solve(source, layout, chosen.levels, start)
        if not chosen.falls_back(solution):
            solution = checked(training, source, solution)
            fit = _from_solution(prepared, chosen, source, solution, options)
    fit = fit or _from_bootstrap(prepared, chosen, options)
    lines |= fit.description | {"weakest term": weakest[0].report(training)}
    return fit._replace(description=lines)


def _from_solution(
    prepared: Prepared,
    chosen: Plan,
    source: Source,
    solution: solver.Solution,
    options: SamplerOptions,
) -> RobustFit:
    """Return the fit whose draws come from the normal law about the engine's solution."""
    size = prepared.training.size
    penalised = solution.penalised
    known_reach = reach.converged_reach(prepared.training, source, solution)
    shape = options.shape(_MOST_NUMBERS / penalised.estimate.values.size if penalised else 1e9)
    count = math.prod(shape)
    checks.require_room(count, penalised.estimate.values.size if penalised else 1)
    if penalised is None:
        posterior = plain_posterior(source, Layout(prepared.training), solution)
    else:
        posterior = posterior_with_effects(source, solution)
    coefficients, curves = draws.shared_draws(posterior, size, count, options.rng)
    if penalised is None:
        coefficients += posterior.coefficients
        law = _law_of(prepared, chosen, coefficients, known_reach)[0]
        tied_levels = solution.levels[solution.state.tied >= 1]
        lines = description.of_any_fit(law, tied_levels, description.NORMAL_APPROXIMATION)
        return RobustFit(law, np.zeros(shape, int), lines)
    coefficients, effects, plain_parts = draws.effect_draws(
        penalised, posterior.densities, coefficients, curves, options.rng
    )
    roots = draws.covariance_roots(penalised, count, options.rng)
    plain, kept = _law_of(prepared, chosen, posterior.coefficients + coefficients, known_reach)
    functions = penalised.level_basis.functions[kept]
    kind = MonotoneLaw if prepared.training.design.is_monotone else LawWithEffects
    law = kind(
        plain.training,
        plain.process,
        functions,
        effects,
        roots,
        plain_parts,
        known_reach=plain.known_reach,
        open_tails=plain.open_tails,
    )
    return RobustFit(law, np.zeros(shape, int), description.of_effects(law, penalised))


def _law_of(
    prepared: Prepared, chosen: Plan, coefficients: Array, known_reach: tuple[float, float] | None
) -> tuple[RobustLaw, slice]:
    """Return the law of these draws, and which of the levels it keeps coefficients for."""
    training, bounds = point_masses.marked(prepared.training, prepared.events)
    tails = chosen.tails(known_reach, bounds)
    identified = known_reach if training.sides.any() else None
    process = QuantileProcess(
        chosen.levels[tails.kept], coefficients[:, tails.kept], bounds, identified=identified
    )
    law = RobustLaw(training, process, known_reach=tails.reach, open_tails=tails.learned)
    return law, tails.kept


def _from_bootstrap(prepared: Prepared, chosen: Plan, options: SamplerOptions) -> RobustFit:
    """Return the fit whose draws are the Bayesian bootstrap's, pooled across levels."""
    size = prepared.training.size
    levels = chosen.levels
    shape = options.shape(_USUAL_SECONDS / chosen.seconds)
    count = math.prod(shape)
    exact = _bootstrap_draws(prepared, levels, count, options.rng, options.workers)
    mean = exact.coefficients.mean(axis=0)
    errors = exact.coefficients - mean
    pooling = pooling_of(mean, errors / np.sqrt(count), exact.tied, levels, size.effective_rows)
    coefficients = (
        pooling.mean + pooling.of(errors) * size.widening(count, options.rng)[:, None, None]
    )
    law = _law_of(prepared, chosen, coefficients, None)[0]
    lines = description.of_any_fit(law, levels[exact.tied >= 1], description.BOOTSTRAP)
    return RobustFit(law, exact.pivots.reshape(shape), lines)


def _bootstrap_draws(
    prepared: Prepared, levels: Array, count: int, rng: np.random.Generator, workers: Workers
) -> BootstrapDraws:
    """Return `count` bootstrap draws at each level, on the scaling's basis."""
    training = prepared.training
    rows, units = prepared.distinct or (slice(None), training.units)
    x = training.scaling.basis(training.design.x[rows])
    return bootstrap(x, training.design.y[rows], units, levels, count, rng, workers)


def unpooled_draws(
    prepared: Prepared, levels: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return draws of a plain formula's coefficients without pooling, on the scaling's basis."""
    if math.isfinite(bootstrap_seconds(prepared)):
        return _bootstrap_draws(prepared, levels, count, rng, Workers(1)).coefficients
    size = prepared.training.size
    layout = Layout(prepared.training)
    source = assembly.in_memory(prepared, layout, rng, Workers(1))
    solution = solver.solve(source, layout, levels)
    posterior = plain_posterior(source, layout, solution, pool=False)
    return posterior.coefficients + draws.shared_draws(posterior, size, count, rng)[0]
