"""Check that the formula follows the data, along each covariate and along the fitted median.

If it does, a row's own level is uniform wherever the row lies. A fit makes that true on average
along its own terms, so the check takes cosine basis functions of each covariate's rank, less what
the terms explain. Along those it tests the mean level, which a missed curve moves, and its distance
from a half, which a missed change of spread moves.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics import check_loss
from pymc_quantile.numerics.hypotheses import distance, outcome
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws.law import Law
from pymc_quantile.regression.tables import cures
from pymc_quantile.samples.rounding import with_ties_restored

FITTED = "the fitted median"
_FALSE_ALARMS = 0.05  # over all directions, by Bonferroni's bound
_MOST_ROWS = 10_000
_COSINES = {"level": (3, 12), "spread": (3,)}  # Few cosines find a bend, and more find ripples.
_ROWS_A_COSINE = 8
_FEWEST_COSINES = 3  # A line explains the first.


class Finding(NamedTuple):
    """Where the rows stray most from the fit. `p_value` allows for all that was tried."""

    p_value: float
    along: str
    kind: str

    def line(self, design: Design) -> str:
        """Return the line that the printed fit shows, with a cure if the check failed."""
        if self.p_value >= _FALSE_ALARMS:
            return f"passed along the covariates and {FITTED} (p = {self.p_value:.2f})"
        where = self.along if self.along == FITTED else f"`{self.along}`"
        has_curve = any(self.along in smooth.x.columns for smooth in design.smooths)
        cure = f"It wants a curve: try s({self.along})."
        if self.along == FITTED or has_curve:
            interaction = "try an interaction" if len(design.columns) > 1 else None
            otherwise = "look for a missing covariate"
            cure = cures.advice(interaction, cures.log_of_response(design), otherwise=otherwise)
        return (
            f"FAILED; the response's {'centre' if self.kind == 'level' else 'spread'} strays from "
            f"the fit along {where} (p = {self.p_value:.0e}). {cure} The coefficients still "
            "describe the best linear approximation."
        )


def directions(law: Law, rows: Array) -> dict[str, Array]:
    """Return the numeric covariates and the fitted median, at these training rows."""
    return directions_at(law, law.training.design.rows(rows))


def directions_at(law: Law, frame: pd.DataFrame) -> dict[str, Array]:
    """Return the numeric covariates and the fitted median, at any rows."""
    design = law.training.design
    skipped = design.only_groups | design.shrunk_columns
    names = [name for name in design.columns if name not in skipped]
    columns = {name: frame[name].to_numpy() for name in names if frame[name].dtype.kind == "f"}
    columns = {name: column for name, column in columns.items() if np.isfinite(column).all()}
    return columns | {FITTED: law.quantile(frame, np.array([0.5])).mean(axis=0)[:, 0]}


def check(law: Law) -> Finding | None:
    """Return where the rows stray most, or None if they leave no direction to look along."""
    training = law.training
    size = len(training.weights)
    most = _MOST_ROWS if training.design.takes_some_rows else size
    rows = np.sort(np.random.default_rng(0).permutation(size)[:most])
    along = directions(law, rows)
    units = training.units.take(rows)
    scores = _scores(law, rows)

    # The terms explain the part of a cosine that their columns span, under the rows' densities.
    x = training.scaling.basis(training.design.x[rows])
    median = along[FITTED]
    residuals = training.design.y[rows] - median
    spread = check_loss.local_spread(residuals, [x, check_loss.rank_cosines(median)])
    root_weights = np.sqrt(units.weights / spread)[:, None]
    explained = np.linalg.qr(x * root_weights)[0]

    independent = units.size.units or units.size.effective_rows
    most_cosines = int(max(independent / _ROWS_A_COSINE, min(_FEWEST_COSINES, independent / 3)))
    if training.design.factors:
        del along[FITTED]  # A row moves its own group's fit, so the two go together by chance.
    findings = []
    for name, values in along.items():
        cosines = _rank_basis(values, most_cosines) * root_weights
        cosines = (cosines - explained @ (explained.T @ cosines)) / root_weights
        for kind, counts in _COSINES.items():
            for count in {min(count, cosines.shape[1]) for count in counts} - {0}:
                if (p_value := _drift(cosines[:, :count], scores[kind], units)) is not None:
                    # The fitted median only repeats a covariate that bends, so that one is named.
                    findings.append(Finding(p_value ** (0.8 if name == FITTED else 1), name, kind))
    if not findings:
        return None
    worst = min(findings, key=lambda finding: finding.p_value)
    return worst._replace(p_value=min(1.0, worst.p_value * len(findings)))


def _scores(law: Law, rows: Array) -> dict[str, Array]:
    """Return the means of u and of u^2 - u, where u is each of these rows' own level.

    For a rounded or a censored row, u is uniform between the levels of its two ends.
    """
    training = law.training
    ends = np.column_stack([training.lower, training.upper])[rows]
    frame = training.design.rows(rows)
    levels = law.for_scoring().evaluate(frame, ends, lambda logits, *_: special.expit(logits))
    low, high = levels.mean(axis=0).T
    return {
        "level": (low + high) / 2,
        "spread": (low**2 + low * high + high**2) / 3 - (low + high) / 2,
    }


def _rank_basis(values: Array, most: int) -> Array:
    """Return a basis of up to `most` cosines (row, frequency) in the rank of these values."""
    tied = with_ties_restored(values)
    _, inverse, counts = np.unique(tied, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[inverse] / len(values)
    return np.cos(np.pi * np.outer(ranks, np.arange(min(12, most, len(counts) - 1)) + 1))


def _drift(cosines: Array, score: Array, units: Units) -> float | None:
    """Return the p-value of the score's sums along the cosines, or None if those have vanished."""
    axes, sizes, _ = np.linalg.svd(cosines / np.sqrt(len(cosines)), full_matrices=False)
    if not (axes := axes[:, sizes > 0.02]).size:
        return None
    score = score - np.average(score, weights=units.weights)
    sums = (units.weights * score) @ axes
    if units.is_plain:
        root = axes * np.sqrt(units.counts * np.average(score**2, weights=units.counts))[:, None]
    else:
        root = units.score_root(axes * score[:, None], np.random.default_rng(0))
    return max(outcome(*distance(sums, root)).p_value, 1e-300)
