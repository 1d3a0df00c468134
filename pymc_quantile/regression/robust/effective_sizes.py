"""The effective sample size behind each coefficient, with warnings where it is too small.

Independent draws have no chains that could fail to converge. What can go wrong is that a
coefficient rests on a handful of rows or clusters. With s_i the part of its variance that unit i
gives, Kish's effective sample size is (sum s)^2 / sum s^2.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.designs.size import ROWS_BEYOND, clusters_needed, effective_number
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.workers import blocks
from pymc_quantile.regression.engine.grid import least_level
from pymc_quantile.regression.engine.groups import MOST_OTHERS
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.tables import cures
from pymc_quantile.regression.tables.training import Training

_EXAMINED = 2000  # rows that are looked at first
_ENOUGH = 200  # Those suffice if they give every term this effective sample size.
_LEAST_INFLUENCE = 0.1  # of the side's typical influence, below which a row does not count
_FEW_UNITS = 4  # Resampling so few cannot show how they vary.
_FEW_TIME_BLOCKS = 5
_TIME_BLOCKS = "independent blocks of time"
_MOST_UNIDENTIFIED = 0.55  # of a term's variance
_FEW_GROUPS = 5


class Weakest(NamedTuple):
    """The `term` with the least effective sample size: so many `units`, of this `kind`."""

    term: str
    units: float
    kind: str

    @property
    def is_too_few(self) -> bool:
        """Whether the units are too few for the term's intervals at any level."""
        if self.kind.endswith(_TIME_BLOCKS):
            return self.units < _FEW_TIME_BLOCKS
        return self.units < _FEW_UNITS * (2 if self.kind.startswith("uncensored") else 1)

    def report(self, training: Training) -> str:
        """Return the line to print. It warns if the units are too few, unless the design has."""
        note = f"`{self.term}` has an effective sample size of {self.units:,.0f} {self.kind}"
        size = training.size
        is_known = size.has_few_units and not self.kind.endswith("rows")
        if self.is_too_few and not is_known:
            cure = cures.of_term(training.design, self.term)
            if self.kind.endswith(_TIME_BLOCKS):
                cure = "use a longer record, above all after a change"
            advice = cures.advice(cure, otherwise="gather more in which it varies")
            checks.warn(f"{note}, too few for its intervals and tests to hold. {advice}")
        return note


def _shares(training: Training, to_terms: Array, rows: slice | Array, weights: Array) -> Array:
    """Return each row's part of each term's least-squares variance, given the rows' weights."""
    return (training.scaling.basis(training.design.x[rows]) @ to_terms) ** 2 * weights[:, None]


def weakest_terms(training: Training) -> list[Weakest]:
    """Return the term whose variance is shared among the fewest units, for each clustering.

    The weakest comes first. Rows that are not clustered count as one clustering.
    """
    units = training.units
    clusterings = [units] + [replace(units, clusters=units.crossed)] * (units.crossed is not None)
    return sorted((_weakest_in(training, each) for each in clusterings), key=lambda one: one.units)


def _weakest_in(training: Training, units: Units) -> Weakest:
    """Return the term whose variance is shared among the fewest of these `units`."""
    scaling = training.scaling
    design = training.design
    to_terms = scaling.in_user_terms(np.eye(len(design.terms)))
    weights = units.weights
    unit = "rows" if units.clusters is None else "clusters"
    if units.time is not None:
        unit = _TIME_BLOCKS
        units = replace(units, clusters=units.time_blocks())
    weights = weights * (training.sides == 0)  # A censored row cannot fix a quantile.
    sums = np.zeros((2 if units.clusters is None else units.clusters.max() + 1, len(to_terms)))
    for rows in blocks(len(design.y), 4 * len(to_terms)):
        shares = _shares(training, to_terms, rows, weights[rows])
        if units.clusters is None:
            sums += shares.sum(axis=0), (1 / units.counts[rows]) @ shares**2
        else:
            np.add.at(sums, units.clusters[rows], shares)
    if units.clusters is None:
        numbers = sums[0] ** 2 / np.maximum(sums[1], 1e-300)
    else:
        numbers = effective_number(sums)
    weakest = numbers[: len(design.shown_terms)].argmin()
    unit = f"uncensored {unit}" if training.sides.any() else unit
    return Weakest(design.terms[weakest], float(numbers[weakest]), unit)


def check_groups(layout: Layout) -> None:
    """Warn of a grouping with too few groups, and refuse too many beside the largest one."""
    size = layout.training.size
    for (name, _, places), columns in zip(layout.groupings, layout.training.design.grouping):
        is_known = size.has_few_units and size.clusters == len(places)
        if len(places) < _FEW_GROUPS and not is_known:
            plain = ":".join(f"C({column})" for column in columns)
            checks.warn(
                f"`{name}` has only {len(places)} groups, too few to show how groups vary, so the "
                f"intervals of what they share are rough. Make it a plain term: {plain}."
            )
    others = layout.size - max((block.places.size for block in layout.groupings), default=0)
    if others > MOST_OTHERS:
        raise ValueError(
            f"Besides its largest grouping, the formula has {others:,} effects, and the limit is "
            f"{MOST_OTHERS:,}. Drop a grouping, or merge its smallest groups."
        )


class EffectiveSizes:
    """Each term's effective sample size beyond a level, in independent units.

    A coefficient weighs rows on one side against rows on the other, as a category against its
    reference. The side that carries most of its variance needs enough units beyond the level.
    """

    def __init__(self, training: Training) -> None:
        self._training = training
        size = len(training.weights)
        self._to_terms = training.scaling.in_user_terms(np.eye(len(training.design.terms)))
        # Some of the rows suffice, unless a term rests on few of those.
        for step in sorted({-(-size // _EXAMINED), 1}, reverse=True):
            rows = np.arange(0, size, step)
            parts = [rows[block] for block in blocks(len(rows), 4 * len(self._to_terms))]
            sums, squares = np.sum([self._moments(part) for part in parts], axis=0)
            self._is_main = squares == squares.max(axis=0)
            self._least_influence = _LEAST_INFLUENCE * squares / np.maximum(sums, 1e-300)
            self.rows = self._count(parts)
            if self.rows.min() >= _ENOUGH:
                break
        self.rows *= step * training.size.effective_rows / training.units.size.effective_rows

    def _count(self, parts: list[Array]) -> Array:
        """Return the effective number of rows behind each term, among these parts of the rows."""
        units = self._training.units
        totals = []
        for rows in parts:
            weights = units.weights[rows]
            totals.append(
                np.stack([weights, weights**2 / units.counts[rows]]) @ self._members(rows)
            )
        sums, squares = np.sum(totals, axis=0).swapaxes(0, 1)
        return self._least(sums**2 / np.maximum(squares, 1e-300))

    def _influence(self, rows: slice | Array) -> Array:
        """Return how far each row moves each coefficient up, and down: shape (side, row, term)."""
        influence = self._training.scaling.basis(self._training.design.x[rows]) @ self._to_terms
        return np.maximum([influence, -influence], 0)

    def _moments(self, rows: Array) -> Array:
        """Return the weighted sums of the rows' influence and of its squares, by side and term."""
        influence = self._influence(rows)
        weights = self._training.units.weights[rows]
        return np.stack([weights @ influence, weights @ influence**2])

    def _members(self, rows: slice | Array) -> Array:
        """Return one where a row has the influence to count for a side, shape (side, row, term)."""
        return 1.0 * (self._influence(rows) > self._least_influence[:, None])

    def _least(self, numbers: Array) -> Array:
        """Return the `numbers` (side, term) of the side with most of each term's variance."""
        return np.where(self._is_main, numbers, np.inf).min(axis=0)

    def _clusters_beyond(self, level: float, beta: Array) -> Array:
        """Return, for each term, the effective number of clusters with rows beyond this fit."""
        training = self._training
        if training.clusters is None or training.whole is not None or training.time is not None:
            has_distant_clusters = training.whole and training.whole.clusters
            share = min(level, 1 - level) if has_distant_clusters else np.inf
            return np.full(len(self.rows), share * (training.size.effective_clusters or 1))
        residuals = self._residuals(beta) * (1 if level > 0.5 else -1)
        beyond = np.flatnonzero(residuals > -1e-9 * training.scaling.spread)
        members = self._members(beyond)
        numbers = []
        for codes in (training.clusters, training.crossed):
            if codes is not None:
                loadings = Scheme(codes, codes.max() + 1).loadings()[:, beyond]
                sums = [(loadings * training.units.weights[beyond]) @ side for side in members]
                numbers.append(self._least(np.array(list(map(effective_number, sums)))))
        return np.min(numbers, axis=0)

    def warn_of_unidentified_rows(
        self, levels: Array, rows: Array, is_unidentified: Array, is_used: Array
    ) -> None:
        """Warn if a slope that `is_used` rests on rows whose quantile is unidentified.

        `is_unidentified` (row, level) is for these training `rows`. They were censored short of the
        fit, or it passes their censoring limit, so it is the best fit for the rest.
        """
        training = self._training
        shares = _shares(training, self._to_terms, rows, training.units.weights[rows])
        removed = is_unidentified.T @ shares / shares.sum(axis=0) * is_used
        level, term = np.unravel_index(removed.argmax(), removed.shape)
        if removed[level, term] > _MOST_UNIDENTIFIED:
            design = training.design
            advice = cures.advice(
                cures.log_of_response(design),
                cures.of_term(design, design.terms[term]),
                "stay with levels further from the censoring",
            )
            checks.warn(
                f"At level {levels[level]:g}, censoring removes {removed[level, term]:.0%} of the "
                f"information on `{design.terms[term]}`. It rests on the other rows, so the "
                f"intervals hold only if the formula is also right for the censored ones. {advice}"
            )

    def _residuals(self, coefficients: Array, rows: slice = slice(None)) -> Array:
        """Return the rows' residuals at one level or several, from the user's coefficients."""
        design = self._training.design
        fitted = coefficients[..., design.intercept :] @ design.x[rows].T
        return design.y[rows] - fitted - coefficients[..., :1] * design.intercept

    @property
    def least_level(self) -> float:
        """How far into either tail every term has enough rows."""
        size = self._training.size.effective_rows
        terms = len(self.rows)
        return max(ROWS_BEYOND / self.rows.min(), least_level(size, terms))

    @cached_property
    def _is_known_weak(self) -> Array:
        """Which term the fit has already warned of, as it has too few units at any level."""
        weakest = weakest_terms(self._training)[0]
        return np.equal(self._training.design.terms, weakest.term) & weakest.is_too_few

    def warn(self, asked: Array, levels: Array, coefficients: Array, is_used: Array) -> None:
        """Warn of the first `asked` level at which a used term has too few units beyond it.

        Each rests on the fit at one of the `levels`, which differ where a tail takes over.
        """
        design = self._training.design
        size = self._training.size
        rows = size.effective_rows
        clusters = (size.units if size.is_two_way else size.effective_clusters) or 0
        for name, level, beta in zip(asked, levels, coefficients):
            tail = min(level, 1 - level)
            needs = [("rows", np.array(ROWS_BEYOND), tail * self.rows)]
            if not size.has_few_units:
                needed = clusters_needed(tail, clusters * self.rows / rows)
                needs.append(("clusters", needed, self._clusters_beyond(level, beta)))
            for kind, least, numbers in needs:
                is_thin = is_used & (numbers < least)
                if is_thin.any() and (is_thin := is_thin & ~self._is_known_weak).any():
                    order = np.flatnonzero(is_thin)[np.argsort(numbers[is_thin])]
                    names = [design.terms[term] for term in order[:6]]
                    first, *others = names
                    also = f", as for {others}" if others else ""
                    advice = cures.advice(
                        "stay with inner levels" if level != 0.5 else None,
                        *(cures.of_term(design, term) for term in names),
                        otherwise=f"gather more {kind}",
                    )
                    checks.warn(
                        f"Too few {kind} lie beyond level {name:g} for the intervals of `{first}` "
                        f"to hold: about {numbers[order[0]]:.2g}{also}. {advice}"
                    )
                    return
            if tail < least_level(rows, len(design.terms)):
                checks.warn(
                    f"{rows:,.0f} rows are few for {len(design.terms)} terms at level {name:g}: "
                    "the sample is too small for the intervals to hold, most of all for those of "
                    f"`{design.terms[self.rows[: len(design.shown_terms)].argmin()]}`."
                )
                return
