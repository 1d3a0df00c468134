"""Check a joint fit against its data.

A likelihood for the whole density goes to least-false coefficients when the formula is not exactly
true (§9.4), and its intervals shrink round them. Two estimates that agree when the model is true,
of which the joint one is the more precise, differ with the difference of their variances (Hausman).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.grid import least_level
from pymc_quantile.regression.joint.conditional import Conditional
from pymc_quantile.regression.robust.fit import unpooled_draws
from pymc_quantile.regression.tables import cures
from pymc_quantile.regression.tables.preparation import Prepared

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_FALSE_ALARMS = 0.05  # over all levels and terms, by Bonferroni's bound
_LEAST_VARIANCE = 0.4  # The difference of two estimated variances is kept above this share.
_DRAWS = 200


def check_fit(law: Conditional, prepared: Prepared) -> str:
    """Warn if the fit is further from the data than chance allows. Return a line for printing."""
    training = law.training
    terms = training.design.terms
    least = least_level(training.size.effective_rows, len(training.design.terms))
    levels = LEVELS[np.minimum(LEVELS, 1 - LEVELS) >= least]
    if not len(levels) or len(law.coefficients(levels)) < 2:
        return "none, as the rows or draws are too few"
    widest = (training.upper - training.lower).max()
    is_fine = widest < constants.COARSE_ROUNDING * training.scaling.spread
    is_plain = is_fine and not training.design.factors
    z = _beside_robust_fit(law, prepared, levels) if is_plain else _beside_rows(law, levels)
    level, term = np.unravel_index(np.abs(z).argmax(), z.shape)
    where = f"`{terms[term % len(terms)]}` at level {levels[level]:g}"
    distance = f"{abs(z[level, term]):.1f} standard errors"
    if abs(z[level, term]) < -special.ndtri(_FALSE_ALARMS / 2 / z.size):
        return f"passed; the furthest from the data is {where}, by {distance}"
    if is_plain:
        finding = f"the coefficient of {where} is {distance} from the regression quantile's"
        cure = 'Use method="robust", whose intervals hold whether or not the formula is true.'
    else:
        finding = f"the share of rows below the quantile is {distance} off, for {where}"
        log = cures.log_of_response(training.design)
        cure = cures.advice(log, "add terms", 'use method="robust", which assumes less')
    checks.warn(f"The joint model does not fit these data: {finding}. {cure}")
    return f"FAILED; {finding}"


def _hausman(difference: Array, variance: Array, joint_variance: Array) -> Array:
    """Return the z-scores of Hausman's test, given the variances of the two estimates."""
    return difference / np.sqrt(np.maximum(variance - joint_variance, _LEAST_VARIANCE * variance))


def _beside_robust_fit(law: Conditional, prepared: Prepared, levels: Array) -> Array:
    """Return the z-scores (level, term) of the joint fit's distance from the robust one.

    A last column is for the height at the mean covariates, and counts as the intercept's.
    """
    scaling = law.training.scaling
    rng = np.random.default_rng(0)
    exact = unpooled_draws(prepared, LEVELS, _DRAWS, rng)[:, np.isin(LEVELS, levels)]
    exact = _with_height(scaling.in_user_terms(exact), scaling.center)
    joint = _with_height(law.coefficients(levels), scaling.center)
    # On a point mass the bootstrap's draws do not vary at all.
    variance = np.maximum(exact.var(axis=0), joint.var(axis=0))
    return _hausman(joint.mean(axis=0) - exact.mean(axis=0), variance, joint.var(axis=0))


def _with_height(coefficients: Array, center: Array) -> Array:
    """Return coefficients (..., term) with one more entry, their fit at the covariates `center`."""
    return np.concatenate([coefficients, coefficients @ np.append(1, center)[:, None]], axis=-1)


def _beside_rows(law: Conditional, levels: Array) -> Array:
    """Return z-scores (level, term) of the sum of x (level - 1[below]), which should be zero.

    A censored or rounded row counts by its chance of being below, given its interval.
    """
    training = law.training
    count = law.posterior.sizes["chain"] * law.posterior.sizes["draw"]
    law = replace(law, posterior=law.posterior.isel(draw=slice(None, None, -(-count // _DRAWS))))
    x = training.scaling.basis(training.design.x)
    weights = training.weights

    def excess(z: Array, _: Array, rows: slice) -> Array:
        low = special.expit(z[..., :1])
        high = special.expit(z[..., 1:])
        return levels - np.clip((levels - low) / np.maximum(high - low, 1e-12), 0, 1)

    ends = np.column_stack([training.lower, training.upper])
    sides = law.evaluate(training.design.frame, ends, excess)
    scores = sides.swapaxes(1, 2) @ (x * weights[:, None])
    variance = (sides**2).mean(axis=0).T @ (x**2 * weights[:, None])
    return _hausman(scores.mean(axis=0), variance + 1e-12, scores.var(axis=0))
