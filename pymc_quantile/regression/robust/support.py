"""Count the independent units behind each coefficient, and warn where they are too few.

Independent draws have no chains that could fail to converge. What can go wrong is that a
coefficient rests on a handful of rows or clusters. With s_i the part of its variance that unit i
gives, it rests on (sum s)^2 / sum s^2 units in effect, which is Kish's effective number.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.designs.size import ROWS_BEYOND, clusters_needed, effective_number
from pymc_quantile.numerics.workers import blocks
from pymc_quantile.regression.engine.grid import least_level
from pymc_quantile.regression.engine.groups import MOST_OTHERS
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.tables.training import Training

_EXAMINED = 2000  # rows are looked at first,
_ENOUGH = 200  # and settle it if every term rests on so many.
_LEAST_PULL = 0.1  # of that of the side's typical row, below which a row does not count
_FEW_UNITS = 4  # Resampling so few cannot show how they vary.
_FEW_STRETCHES = 5
_STRETCHES = "independent stretches of time"
_MOST_HIDDEN = 0.55  # of a term's variance
_FEW_GROUPS = 5


class Weakest(NamedTuple):
    """The `term` that rests on the fewest `units`, and what `kind` of units those are."""

    term: str
    units: float
    kind: str

    def report(self) -> str:
        """Return the line to print, and warn if the units are too few."""
        note = f"`{self.term}` rests on about {self.units:,.0f} {self.kind}"
        if self.kind.endswith(_STRETCHES):
            if self.units < _FEW_STRETCHES:
                checks.warn(
                    f"{note}, too few for its intervals and tests to hold. Use a longer record, "
                    "above all after a change."
                )
        elif self.units < _FEW_UNITS * (2 if self.kind.startswith("uncensored") else 1):
            checks.warn(
                f"{note}, too few for its intervals to hold. Transform a skewed covariate, or "
                "merge rare categories."
            )
        return note


def _shares(training: Training, to_terms: Array, rows: slice | Array, weights: Array) -> Array:
    """Return each row's part of each term's least-squares variance, given the rows' weights."""
    return (training.scaling.basis(training.design.x[rows]) @ to_terms) ** 2 * weights[:, None]


def weakest_term(training: Training) -> Weakest:
    """Return the term whose variance is shared among the fewest units."""
    scaling = training.scaling
    design = training.design
    units = training.units
    to_terms = scaling.in_user_terms(np.eye(len(design.terms)))
    weights = units.weights
    unit = "rows" if units.clusters is None else "clusters"
    if units.time is not None:
        unit = _STRETCHES
        units = replace(units, clusters=units.stretches())
    weights = weights * (training.sides == 0)  # A censored row cannot hold a plane in place.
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
    for name, _, places in layout.groupings:
        if len(places) < _FEW_GROUPS:
            checks.warn(
                f"`{name}` has only {len(places)} groups, too few to show how groups vary, so the "
                f"intervals of what they share are rough. Make it a plain term: C({name})."
            )
    others = layout.size - max((block.places.size for block in layout.groupings), default=0)
    if others > MOST_OTHERS:
        raise ValueError(
            f"Besides its largest grouping, the formula has {others:,} effects, and the limit is "
            f"{MOST_OTHERS:,}. Drop a grouping, or merge its smallest groups."
        )


class Support:
    """How many independent units stand behind each term, beyond a level.

    A coefficient weighs rows on one side against rows on the other, as a category against its
    reference. The side that carries most of its variance needs enough units beyond the plane.
    """

    def __init__(self, training: Training) -> None:
        self._training = training
        size = len(training.weights)
        self._to_terms = training.scaling.in_user_terms(np.eye(len(training.design.terms)))
        # Some of the rows settle it, unless a term rests on few of those.
        for step in sorted({-(-size // _EXAMINED), 1}, reverse=True):
            rows = np.arange(0, size, step)
            parts = [rows[block] for block in blocks(len(rows), 4 * len(self._to_terms))]
            sums, squares = np.sum([self._moments(part) for part in parts], axis=0)
            self._is_main = squares == squares.max(axis=0)
            self._least_pull = _LEAST_PULL * squares / np.maximum(sums, 1e-300)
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

    def _pulls(self, rows: slice | Array) -> Array:
        """Return how far each row moves each coefficient up, and down: shape (side, row, term)."""
        pulls = self._training.scaling.basis(self._training.design.x[rows]) @ self._to_terms
        return np.maximum([pulls, -pulls], 0)

    def _moments(self, rows: Array) -> Array:
        """Return the weighted sums of these rows' pulls and of their squares, by side and term."""
        pulls = self._pulls(rows)
        weights = self._training.units.weights[rows]
        return np.stack([weights @ pulls, weights @ pulls**2])

    def _members(self, rows: slice | Array) -> Array:
        """Return one where a row pulls enough to count for a side, shape (side, row, term)."""
        return 1.0 * (self._pulls(rows) > self._least_pull[:, None])

    def _least(self, numbers: Array) -> Array:
        """Return the `numbers` (side, term) of the side with most of each term's variance."""
        return np.where(self._is_main, numbers, np.inf).min(axis=0)

    def _clusters_beyond(self, level: float, plane: Array) -> Array:
        """Return, for each term, the effective number of clusters with rows beyond this plane."""
        training = self._training
        if training.clusters is None or training.whole is not None or training.time is not None:
            has_distant_clusters = training.whole and training.whole.clusters
            share = min(level, 1 - level) if has_distant_clusters else np.inf
            return np.full(len(self.rows), share * (training.size.effective_clusters or 1))
        residuals = self._residuals(plane) * (1 if level > 0.5 else -1)
        beyond = np.flatnonzero(residuals > -1e-9 * training.scaling.spread)
        clusters = Scheme(training.clusters, training.clusters.max() + 1)
        loadings = clusters.loadings()[:, beyond] * training.units.weights[beyond]
        sums = [loadings @ side for side in self._members(beyond)]
        return self._least(np.array([effective_number(of_side) for of_side in sums]))

    def warn_of_hidden_rows(
        self, levels: Array, rows: Array, is_hidden: Array, is_used: Array
    ) -> None:
        """Warn if a slope that `is_used` rests on rows whose quantile the censoring hides.

        `is_hidden` (row, level) is for these training `rows`. They were censored short of the
        plane, or it passes their horizon, so it is the best plane for the rest.
        """
        training = self._training
        shares = _shares(training, self._to_terms, rows, training.units.weights[rows])
        hidden = is_hidden.T @ shares / shares.sum(axis=0) * is_used
        level, term = np.unravel_index(hidden.argmax(), hidden.shape)
        if hidden[level, term] > _MOST_HIDDEN:
            checks.warn(
                f"At level {levels[level]:g}, censoring hides {hidden[level, term]:.0%} of what "
                f"the rows say of `{training.design.terms[term]}`. It rests on the other rows, so "
                "the intervals hold only if the formula is also right for the hidden ones. "
                "Transform a skewed response or covariate, or stay with levels further from the "
                "censoring."
            )

    def _residuals(self, planes: Array, rows: slice = slice(None)) -> Array:
        """Return the rows' residuals from one plane, or several, given in the user's terms."""
        design = self._training.design
        fitted = planes[..., design.intercept :] @ design.x[rows].T
        return design.y[rows] - fitted - planes[..., :1] * design.intercept

    @property
    def least_level(self) -> float:
        """How far into either tail every term has enough rows."""
        size = self._training.size.effective_rows
        terms = len(self.rows)
        return max(ROWS_BEYOND / self.rows.min(), least_level(size, terms))

    def warn(self, levels: Array, planes: Array, is_used: Array) -> None:
        """Warn of the first level at which a used term has too few rows or clusters beyond it."""
        size = self._training.size.effective_rows
        terms = self._training.design.terms
        clusters = (self._training.size.effective_clusters or 0) * self.rows / size
        for level, plane in zip(levels, planes):
            tail = min(level, 1 - level)
            for kind, least, numbers in (
                ("rows", ROWS_BEYOND, tail * self.rows),
                ("clusters", clusters_needed(tail, clusters), self._clusters_beyond(level, plane)),
            ):
                thin = np.flatnonzero(is_used & (numbers < least))
                if len(thin := thin[np.argsort(numbers[thin])]):
                    others = f", as for {[terms[k] for k in thin[1:6]]}" if len(thin) > 1 else ""
                    checks.warn(
                        f"Too few {kind} lie beyond level {level:g} for the intervals of "
                        f"`{terms[thin[0]]}` to hold: about {numbers[thin[0]]:.2g}{others}. Stay "
                        "with inner levels, or merge rare categories."
                    )
                    return
            if tail < least_level(size, len(terms)):
                checks.warn(
                    f"{size:,.0f} rows are few for {len(terms)} terms at level {level:g}: the "
                    "sample is too small for the intervals to hold, most of all for those of "
                    f"`{terms[self.rows.argmin()]}`."
                )
                return
