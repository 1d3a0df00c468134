"""Fit a formula with groups or curves, and describe what was found."""

import math

import numpy as np
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.grid import grid_levels
from pymc_quantile.regression.exact.planes import typical_size
from pymc_quantile.regression.mixed import draws, modes, start
from pymc_quantile.regression.mixed.conditional import MixedLaw
from pymc_quantile.regression.mixed.layout import Layout
from pymc_quantile.regression.mixed.solver import Solver
from pymc_quantile.regression.robust import heaps, support
from pymc_quantile.regression.robust.fit import RobustFit, Settings, describe
from pymc_quantile.regression.robust.surface import Surface
from pymc_quantile.regression.tables.preparation import Prepared
from pymc_quantile.regression.tables.training import Training

_MOST_NUMBERS = 10**7  # in the default draws of the effects,
_FEWEST_DRAWS = 500  # unless that would leave fewer than these
_FEW_GROUPS = 5
_LARGE_HEAP = 0.3  # of the rows
_PAST = 2.0  # times the typical distance of the others from it


def fit_mixed(prepared: Prepared, options: Settings) -> RobustFit:
    training, scaling = prepared.training, prepared.training.scaling
    layout, design = Layout(training), training.design
    _check_groups(layout)
    columns = layout.columns(design.frame)
    y = (_spread_out(design.y, training.units.weights) - columns.x @ scaling.plane) / scaling.spread
    levels = _levels(y, training)
    solver = Solver(layout, columns, y, training.units, levels)
    if not solver.solve():
        checks.warn(
            "The groups' and curves' effects did not settle, so their intervals are rough. Try the "
            "log of a skewed response, or fewer varying slopes.",
            checks.ConvergenceWarning,
        )
    affordable = max(_MOST_NUMBERS / (modes.COUNT * layout.size), _FEWEST_DRAWS)
    shape = options.shape(affordable)
    planes, effects = draws.draw(solver, math.prod(shape), options.rng)
    roots = draws.covariance_roots(solver, len(planes), options.rng)

    training, bounds = heaps.marked(training.sampled_as(solver.units), prepared.events)
    surface = Surface(levels, scaling.plane + scaling.spread * planes, bounds)
    law = MixedLaw(training, surface, scaling.spread * solver.modes.shapes, effects, roots)
    lines = training.size.check() | describe(training, levels, f"{len(planes):,} independent draws")
    lines["model"] = (
        f"planes at {len(levels)} levels from {levels[0]:g} to {levels[-1]:g}, and effects that "
        "can shift, stretch and skew the response"
    )
    if design.factors:
        lines["assumes"] = "independent rows given their groups' effects, which are normal"
    lines["weakest term"] = support.weakest_term(training).report()
    return RobustFit(law, np.zeros(shape, int), lines | _describe_effects(law, solver.freedoms))


def _spread_out(y: Array, weights: Array) -> Array:
    """Move the rows of a large heap at either end past it. Left tied, they would have no spread.

    No quantile outside the heap changes, and the law holds those inside it at the heap.
    """
    for end, side in ((y.min(), -1), (y.max(), 1)):
        if (share := np.average(y == end, weights=weights)) > _LARGE_HEAP:
            checks.warn(
                f"{share:.0%} of the responses are {end:g}. With groups or curves, the "
                "coefficients and effects at that heap's levels are rough. Use `.cdf` and "
                "`.quantile` for those."
            )
            y = y + (y == end) * side * _PAST * typical_size(y - end) * special.ndtr(
                start.jitter(y)
            )
    return y


def _levels(y: Array, training: Training) -> Array:
    """They stop short of any far values, which no smooth mode could follow."""
    levels = grid_levels(training.size.effective_rows / 2, len(training.design.terms))
    is_far = [side * y > start.FAR * typical_size(y) for side in (-1, 1)]
    share = np.average(is_far, 1, training.units.weights).max()
    return levels[np.minimum(levels, 1 - levels) >= min(1.8 * share, 0.199)]


def _check_groups(layout: Layout) -> None:
    for name, _, places in layout.groupings:
        if len(places) < _FEW_GROUPS:
            checks.warn(
                f"`{name}` has only {len(places)} groups, too few to show how groups vary, so the "
                f"intervals of what they share are rough. Make it a plain term: C({name})."
            )


def _describe_effects(law: MixedLaw, freedoms: list[Array]) -> dict[str, str]:
    design, lines = law.training.design, {}
    for smooth in design.smooths:
        name = smooth.code.name
        own = sum(f[0] for f, block in zip(freedoms, law.layout.blocks) if block.name == name)
        own += (design.curves[name].transform.owner.max() + 1) * (not smooth.is_periodic)
        lines[name] = f"{own:.1f} effective degrees of freedom"
    few = law._of_draws(np.arange(min(len(law.effects), 200)))
    for name, terms in design.varying.items():
        sds = np.median(few.group_effects(name, np.array([0.5]))[1], axis=0)[0]
        parts = [f"{sd:.3g} for {'the intercept' if t == '1' else t}" for t, sd in zip(terms, sds)]
        lines[f"groups of {name}"] = (
            f"{len(design.factors[name]):,}; at the median, sd {', '.join(parts)}"
        )
    return lines
