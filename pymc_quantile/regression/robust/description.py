"""The lines on the model that printing a robust fit shows."""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.solver import Penalised
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.regression.robust.with_effects import LawWithEffects

BOOTSTRAP = "the Bayesian bootstrap"
NORMAL_APPROXIMATION = "the normal approximation"


def of_any_fit(law: RobustLaw, tied_levels: Array, kind: str) -> dict[str, str]:
    """Return the lines for any robust fit, whose draws are of this `kind`.

    `tied_levels` are those whose regression quantiles lie on a point mass.
    """
    levels = law.process.levels
    size = law.training.size
    count = len(law.process.coefficients)
    unit = "independent rows" if size.clusters is None else "independent clusters"
    lines = {
        "model": f"regression quantiles at {_range_of(levels)}, smoothed across levels",
        "assumes": f"{'that design' if size.design else unit}, and nothing about the density",
        "sampling": f"{count:,} independent draws from {kind}; no chains to converge",
    }
    if len(tied_levels):
        lines["heaps"] = (
            f"the fit lies on point masses at {_range_of(tied_levels)}, "
            "where intervals may have no width"
        )
    if law.open_tails:
        lines["tails"] = "beyond those levels, Pareto tails whose scale follows the covariates"
    if law.training.sides.any():
        low, high = law.reach
        lines["censoring"] = (
            f"may depend on the covariates; levels {low:g} to {high:g} are identified"
        )
    return lines


def of_effects(law: LawWithEffects, penalised: Penalised) -> dict[str, str]:
    """Return the lines for a fit with groups or curves."""
    design = law.training.design
    levels = law.process.levels
    lines = of_any_fit(law, np.zeros(0), NORMAL_APPROXIMATION)
    lines["model"] = (
        f"regression quantiles at {_range_of(levels)}, with effects on location, scale and shape"
    )
    if set(design.factors) - set(design.fixed):
        lines["assumes"] = (
            "that groups are a sample, whose effects are not correlated with the covariates; "
            "fe(group) allows that"
        )
    elif design.fixed:
        lines["assumes"] = "that groups are a sample; slopes rest on differences within them"
    blocks = list(zip(law.layout.blocks, penalised.effects.learned))
    for smooth in design.smooths:
        name = smooth.code.name
        freedom = sum(learned.freedom[0] for block, learned in blocks if block.name == name)
        freedom += (design.curves[name].transform.category.max() + 1) * (not smooth.is_periodic)
        is_shrunk = smooth.function == "shrink"
        title = f"{len(smooth.code.columns):,} shrunk columns" if is_shrunk else name
        lines[title] = f"{freedom:.1f} effective degrees of freedom"
    for name, terms in design.varying.items():
        sds = np.median(law.group_sds(name, np.array([0.5])), axis=0)[0]
        parts = [
            f"{sd:.3g} for {'the intercept' if term == '1' else term}"
            for term, sd in zip(terms, sds)
        ]
        groups = len(design.factors[name])
        spread = (
            "fixed effects" if name in design.fixed else f"at the median, sd {', '.join(parts)}"
        )
        lines[f"groups of {name}"] = f"{groups:,}; {spread}"
    return lines


def _range_of(levels: Array) -> str:
    """Describe some levels by their number and their ends."""
    return f"{len(levels)} levels from {levels[0]:g} to {levels[-1]:g}"
