"""The response's distribution over many rows (Chernozhukov, Fernández-Val and Melly, 2013).

Its CDF is the weighted mean of the rows' conditional ones, F(y) = sum_i w_i F(y | x_i).

Taking that mean for every draw would take minutes. A few draws give the centre exactly. Any other
draw moves a marginal quantile by the mean move of the conditional quantiles that lie there, which
is linear in its coefficients. The sample of rows then moves the CDF by its own noise.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import weighted_quantiles
from pymc_quantile.numerics.matrices import dense
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.regression.averaging.rows import Population
from pymc_quantile.regression.engine.grid import grid_levels, level_masses
from pymc_quantile.regression.laws.law import Law

_POINTS = special.expit(np.sinh(np.linspace(-2.1, 2.1, 61)) * 2.2)  # the levels of the centre
_KNOTS = special.expit(np.sinh(np.linspace(-1.9, 1.9, 45)) * 2)
_CENTRE_ROWS = 60_000  # times draws
_MOVING_ROWS = 20_000
_CUT_ROWS = 200
_SMALL_FIT = 10_000  # rows


def marginal_draws(
    law: Law, rows: Population, frame: pd.DataFrame, shape: tuple[int, ...]
) -> PyramidDraws:
    """Return the marginal law's draws, as pyramids round its posterior mean.

    `frame` holds the covariates of the `rows`, with some set. `shape` is (chains, draws).
    """
    numbers = np.arange(shape[0] * shape[1]).reshape(shape)
    kept = numbers[:, : max(1, min(10, _CENTRE_ROWS // (len(frame) * shape[0])))]
    kept = kept[:1] if len(frame) > _CENTRE_ROWS / 2 and law.has_independent_draws else kept
    centre_law = law.of_draws(kept)
    least = 0.0 if law.training.design.y.min() >= 0 else -np.inf
    y = _values_to_try(centre_law, rows, frame, least)
    cdf, noise = _centre(centre_law, rows, frame, y, numbers.size)
    training = law.training
    is_corrected = law.fits_shares and 40 < len(training.weights) <= _SMALL_FIT
    is_corrected &= not (len(law.cuts) or training.sides.any() or training.whole)
    base = _base(y, _corrected(cdf, law, numbers) if is_corrected else cdf, least)

    # Each knot starts on the base's scale, where the rows' noise has moved it.
    is_moved = (cdf > 0) & (cdf < 1)
    row_noise = _interpolated(
        _KNOTS, cdf[is_moved], noise[:, is_moved] / (cdf * (1 - cdf))[is_moved]
    )
    levels, shifts = _shifts(law, rows, frame, base, kept.ravel())
    here = base.ppf(_KNOTS)
    there = here + _interpolated(_KNOTS, levels, shifts)
    moved = special.logit(base.cdf(there).clip(1e-9, 1 - 1e-9)) - special.logit(_KNOTS)
    is_free = base.cdf(here) - base.cdf(here, strict=True) < 1e-6
    if len(law.cuts):
        cut_levels, cut_moves = _moves_at_cuts(law, rows, frame, base, kept.ravel())
        known_levels = np.append(_KNOTS[is_free], cut_levels)
        moved = _interpolated(_KNOTS, known_levels, np.hstack([moved[:, is_free], cut_moves]))
    else:
        moved[:, ~is_free] = 0
    moved -= row_noise
    if is_corrected:
        moved += _noise_of_correction(moved, training.size.effective_rows)
    knots = np.sort(special.expit(special.logit(_KNOTS) + moved).clip(1e-9, 1 - 1e-9))
    knots *= 1 - 1e-12 * np.arange(len(_KNOTS))[::-1]
    return PyramidDraws(_KNOTS, knots[:, None], np.zeros(1, int), False, base)


def _interpolated(levels: Array, known: Array, values: Array) -> Array:
    """Interpolate `values` (draw, known level) to other levels, linearly in their logits."""
    order = np.argsort(known)
    z = special.logit(levels)
    hats = [np.interp(z, special.logit(known[order]), hat) for hat in np.eye(len(known))]
    return values[:, order] @ np.reshape(hats, (len(known), len(z)))


def _subsample(rows: Population, frame: pd.DataFrame, count: int) -> tuple[pd.DataFrame, Array]:
    """Return about `count` of the rows, spread evenly by weight, and their new weights."""
    if len(frame) <= count:
        return frame, rows.weights
    order = np.random.default_rng(0).permutation(len(frame))
    places = np.searchsorted(rows.weights[order].cumsum(), (np.arange(count) + 0.5) / count)
    chosen, times = np.unique(order[places], return_counts=True)
    return frame.iloc[chosen].reset_index(drop=True), times / count


def _values_to_try(law: Law, rows: Population, frame: pd.DataFrame, least: float) -> Array:
    """Return the values at which to compute the centre, near its quantiles at `_POINTS`.

    A point mass comes with the value just below it, so that the CDF's jump is seen.
    """
    sample, weights = _subsample(rows, frame, 500)
    values = law.quantile(sample, _POINTS)[0].clip(least, None)
    masses = np.outer(weights, np.gradient(_POINTS))
    y = np.quantile(values, _POINTS, weights=masses, method="inverted_cdf")
    seen = np.unique(law.training.design.y)
    jumps = np.concatenate(
        [
            law.cuts,
            seen[np.searchsorted(seen, law.cuts, "right")],
            y[1:][np.diff(y) == 0],
            y[y == least],
        ]
    )
    return np.unique(np.concatenate([y, jumps, np.nextafter(jumps, -np.inf)]))


def _centre(
    law: Law, rows: Population, frame: pd.DataFrame, y: Array, draws: int
) -> tuple[Array, Array]:
    """Return the posterior mean CDF at y, and its noise (draw, y) from the sample of rows."""
    cdf = np.zeros(len(y))
    sums = np.zeros(())
    means = np.zeros(())

    def add_block(z: Array, _: Array, block: slice) -> Array:
        nonlocal sums, means
        values = special.expit(z)
        mean = values.mean(axis=0, keepdims=True)
        cdf[:] += rows.weights[block] @ mean[0]
        versions = values[: rows.posterior_draws] if rows.posterior_draws else mean
        loadings = rows.loadings[:, block]
        sums = sums + np.array([loadings @ version for version in versions])
        means = means + rows.weights[block] @ versions
        return np.zeros((0, z.shape[1]))

    law.evaluate(frame, y, add_block)
    return cdf, rows.noise(sums, means, draws)


def _corrected(cdf: Array, law: Law, numbers: Array) -> Array:
    """Return the CDF less the bias that the training rows' own marginal shows near each level.

    The rows' fitted quantiles are noisy, so their mixture is too wide by terms / rows.
    """
    training = law.training
    rows = len(law.training.weights)
    least = float(np.clip(10 / training.size.effective_rows, 0.02, 0.25))
    levels = special.expit(np.linspace(1, -1, 30) * special.logit(least))
    weights = training.units.weights / training.units.weights.sum()
    y = weighted_quantiles(training.design.y, levels, weights)
    seen = weights @ (np.sign(y - training.design.y[:, None]) + 1) / 2
    thinned = law.of_draws(numbers[:, : max(20, 200_000 // rows) // len(numbers) + 1])
    mean_cdfs = thinned.evaluate(
        training.design.frame, y, lambda z, *_: special.expit(z).mean(0, keepdims=True)
    )
    fitted = weights @ mean_cdfs[0]
    z = special.logit(fitted.clip(1e-6, 1 - 1e-6))
    logits = special.logit(cdf.clip(0, 1))
    gaps = logits.clip(z.min(), z.max())[:, None] - z
    near = np.exp(-0.5 * (gaps / constants.MARGINAL_WINDOW) ** 2) + 1e-12
    errors = special.logit(seen.clip(1e-6, 1 - 1e-6)) - z
    return special.expit(logits + near @ errors / near.sum(axis=1))


def _noise_of_correction(moved: Array, rows: float) -> Array:
    """Return noise (draw, knot) that fills the knots' variance up to a sample quantile's.

    A corrected marginal is no surer than a sample's own quantiles. All results take the same
    normals, so most of this noise cancels in their differences.
    """
    z = special.logit(_KNOTS)
    least = 1 / (rows * (_KNOTS * (1 - _KNOTS)).clip(0.02))
    root = np.linalg.cholesky(np.exp(-np.abs(z - z[:, None]) / (3 * constants.MARGINAL_WINDOW)))
    sds = np.sqrt(np.clip(least - moved.var(axis=0), 0, constants.MARGINAL_DETAIL * least))
    return np.random.default_rng(2).standard_normal(moved.shape) @ root.T * sds


def _base(y: Array, cdf: Array, least: float) -> EmpiricalBase:
    """Return the law that has this CDF at the values y, and no mass below `least`."""
    rising = np.maximum.accumulate(np.where(y < least, 0, cdf))
    levels = rising * (1 - 1e-6) + np.linspace(1e-8, 1e-7, len(y))
    is_just_below_mass = np.append(np.nextafter(y[:-1], np.inf) == y[1:], False)
    values = np.where(is_just_below_mass, np.nextafter(y, np.inf), y)
    return EmpiricalBase.through(levels, values.clip(least, None), 1e9, (least, np.inf))


def _shifts(
    law: Law, rows: Population, frame: pd.DataFrame, base: EmpiricalBase, kept: Array
) -> tuple[Array, Array]:
    """Return some marginal levels, and how far each draw's quantiles lie from the centre there.

    The centre is the mean of the `kept` draws.
    """
    training = law.training
    levels = grid_levels(min(training.size.effective_rows, 10**4), len(training.design.terms))
    sample, weights = _subsample(
        rows, frame, len(frame) if training.design.factors else _MOVING_ROWS
    )
    parts = law.linear(sample, levels)
    values = np.sum([part.mean(kept) for part in parts], axis=0)

    # Each row's quantile at each level counts for the two marginal levels beside its value.
    place = np.interp(values, base.ppf(levels), np.arange(len(levels)))
    low = np.minimum(place.astype(int), len(levels) - 2)
    masses = np.outer(weights, level_masses(levels))
    shifts = np.zeros((len(parts[0].draws), len(levels)))
    totals = np.zeros(len(levels))
    sums = [np.zeros((len(levels), *part.draws.shape[1:])) for part in parts]
    for k in range(len(levels)):
        share = place[:, k] - low[:, k]
        starts = 2 * np.arange(len(sample) + 1)
        entries = (
            (masses[:, [k]] * np.column_stack([1 - share, share])).ravel(),
            (low[:, [k]] + [0, 1]).ravel(),
        )
        hats = sparse.csc_array((*entries, starts), (len(levels), len(sample)))
        totals += hats.sum(axis=1)
        for part, total in zip(parts, sums):
            total += part.level_functions[k, :, None] * dense(hats @ part.columns)[:, None]
    is_used = totals > 1e-9
    for part, total in zip(parts, sums):
        by_level = total.reshape(len(levels), -1).T.astype(part.draws.dtype)
        shifts += part.draws.reshape(len(shifts), -1) @ by_level
    shifts = shifts[:, is_used] / totals[is_used]
    return levels[is_used], shifts - shifts[kept].mean(axis=0)


def _moves_at_cuts(
    law: Law, rows: Population, frame: pd.DataFrame, base: EmpiricalBase, kept: Array
) -> tuple[Array, Array]:
    """Return the levels of the point masses' edges, and how each draw moves them, in logits."""
    sample, weights = _subsample(rows, frame, _CUT_ROWS)
    shares = weights @ law.evaluate(sample, law.cuts, lambda z, *_: special.expit(z))
    z = special.logit(shares.clip(1e-9, 1 - 1e-9))
    return base.cdf(law.cuts).clip(1e-9, 1 - 1e-9), z[kept].mean(axis=0) - z
