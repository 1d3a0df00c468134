"""Fisher scoring for all levels of a formula with groups and curves.

Each row's score is averaged over the posterior of its own fit, as in `linearised`. That also keeps
small groups from looking tighter than they are. A round forms the working responses of `modes`,
solves a linear mixed model for each, and updates their variances. The plain terms are free at every
level. Rows count in inverse proportion to their spread, which is learned on the way.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.mixed import modes, start, variances
from pymc_quantile.regression.mixed.layout import Columns, Layout
from pymc_quantile.regression.mixed.modes import Modes
from pymc_quantile.regression.mixed.system import Posterior, System

_STAGES, _ROUNDS_A_STAGE, _MOST_ROUNDS = 4, 4, 30
_SETTLED = 0.05  # posterior sds, as a root mean square over rows and levels
_LOGISTIC = np.pi / 12**0.5  # tanh of this times z is the CDF of a logistic with unit variance
_MOST_ERRORS = 20_000


@dataclass
class Solver:
    """`y` is standardised. Call `solve`, and read the state from the attributes."""

    layout: Layout
    columns: Columns
    y: Array
    units: Units
    levels: Array
    modes: Modes = field(init=False)
    posterior: Posterior = field(init=False)
    planes: Array = field(init=False)  # (level, term)
    _effects: Array = field(init=False)  # their sums, (row, mode)

    def solve(self) -> bool:
        """Whether it settled."""
        self.system = System(self.layout, self.columns)
        self._weights = self.units.weights * (
            self.units.size.effective_rows / self.units.weights.sum()
        )
        self._jitter, self._reach, self.worth = start.jitter(self.y), start.reach_of(self.y), 1.0
        self._start = start.find_start(self.system, self.columns, self.y, self._weights)
        self.mixes = start.adapting_mixes(self.layout, self.columns, self._start.spread)
        if self.mixes.size:
            self.columns = self.columns._replace(curves=self.columns.curves @ self.mixes)
            self.system = System(self.layout, self.columns)
        for stage in range(_STAGES):
            self._refresh(stage)
            for _ in range(_ROUNDS_A_STAGE):
                self._round(0.8)
        self._smooth_by_posterior()
        gain, last = 0.8, np.inf
        for _ in range(_MOST_ROUNDS):
            if (step := self._round(gain)) < _SETTLED:
                return True
            gain, last = gain * (0.7 if step > 0.9 * last else 1), step
        return step < 10 * _SETTLED

    def _refresh(self, stage: int) -> None:
        """The rows' spreads, the errors' law, the modes and the bandwidths."""
        system, (centre, variance) = self.system, self._start[:2]
        if stage:
            middle = len(self.levels) // 2
            shapes = self.modes.shapes[middle]
            centre = self.columns.x @ self.planes[middle] + self._effects @ shapes
            variance = system.row_variances(self.posterior) @ shapes**2
        errors = self.y - centre + np.sqrt(variance) * self._jitter
        self.spread = start.spreads(self.layout, self.columns, errors, centre)
        some = slice(None, None, -(-len(errors) // _MOST_ERRORS))
        new = Modes.of((errors / self.spread)[some], self._weights[some], self.levels)
        if stage and not self.units.is_plain:
            self._measure_worth()
        system.weigh(self.worth * self._weights / self.spread**2)
        if stage:
            new = new.turned(self._main_direction(new))
            self._effects = self._effects @ (self.modes.shapes.T @ new.readers)
        else:
            self._first_state(new)
        self.modes = new
        self.posterior = system.posterior(self.covariances)
        self._smooth_by_posterior()

    def _first_state(self, new: Modes) -> None:
        """Every level is the centre, plus the row's spread times the errors' quantile."""
        system, shift = self.system, new.readers.sum(axis=0)
        self.covariances = [
            own * (shift[0] ** 2 * 0.1 ** np.sign(np.arange(modes.COUNT)))[:, None, None]
            for own in self._start.covariances
        ]
        mean = system.mean(
            system.posterior([own[:1] for own in self.covariances]), self.spread[:, None]
        )
        of_centre, of_spread = self._start.plane, mean[0, : system.terms]
        self.planes = of_centre + np.outer(new.quantiles, of_spread)
        self._effects = np.outer(self._start.centre - self.columns.x @ of_centre, shift)
        self._effects += np.outer(
            system.fitted(mean)[:, 0] - self.columns.x @ of_spread, new.quantiles @ new.readers
        )

    def _main_direction(self, new: Modes) -> Array:
        """The mix of modes in which the effects are largest. Noise favours none, as it is white."""
        system, x = self.system, self.columns.x
        working = self._effects @ (self.modes.shapes.T @ new.readers) + self._pulls(new)
        posterior = Posterior(
            *(
                np.repeat(own[:1], modes.COUNT, 0)
                for own in system.posterior([c[:1] for c in self.covariances])
            )
        )
        mean = system.mean(posterior, working)
        fitted = system.fitted(mean)
        fitted -= x @ np.linalg.solve(self._gram, (x.T * system.weights) @ fitted)
        moments = (fitted.T * system.weights) @ fitted + sum(
            own[0] for own in self.freedoms
        ) * np.diag(np.pad([1, 0.3], (0, modes.COUNT - 2)))
        return np.linalg.eigh(moments)[1][:, -1]

    @property
    def _gram(self) -> Array:
        return self.system.gram[: self.system.terms, : self.system.terms]

    @property
    def rest(self) -> Array:
        """It projects a function of the level onto what the modes leave."""
        return np.eye(len(self.levels)) - self.modes.readers @ self.modes.shapes.T

    def _smooth_by_posterior(self) -> None:
        x, rest = self.columns.x, self.rest
        leverage = np.einsum("ij,ij->i", x @ np.linalg.inv(self._gram), x)
        parts = np.column_stack([self.system.row_variances(self.posterior), leverage])
        by_level = np.vstack(
            [self.modes.shapes.T**2, (rest * (self.modes.noise @ rest)).sum(axis=0)]
        )
        self._sharpness = _LOGISTIC / np.sqrt(
            (parts @ by_level).astype(np.float32) + np.float32(1e-12)
        )

    def scores(self) -> Array:
        """Twice (level - P(y below)), shape (row, level). Single precision is ample, and quick."""
        middle = self.planes[len(self.levels) // 2]
        gaps = (self.y - self.columns.x @ middle).clip(-1e15, 1e15)
        parts = np.column_stack([gaps, self.columns.x, self._effects]).astype(np.float32)
        mix = np.vstack([np.ones(len(self.levels)), (middle - self.planes).T, -self.modes.shapes.T])
        scores = parts @ mix.astype(np.float32)
        scores *= self._sharpness
        np.tanh(scores, out=scores)
        scores += (2 * self.levels - 1).astype(np.float32)
        return scores

    def _pulls(self, own: Modes, scores: Array | None = None) -> Array:
        """The working responses less the fit, shape (row, mode)."""
        readers = (own.sparsity[:, None] * own.readers / 2).astype(np.float32)
        return (self.scores() if scores is None else scores) @ readers * self.spread[:, None]

    def _round(self, gain: float) -> float:
        """Go this share of the way, and return the whole step's size."""
        system, own, x, scores = self.system, self.modes, self.columns.x, self.scores()
        working = x @ (self.planes.T @ own.readers) + self._effects + self._pulls(own, scores)
        self.posterior = system.posterior(self.covariances)
        self.mean = system.mean(self.posterior, working)
        self.covariances, self.freedoms = variances.updated(
            system,
            self.covariances,
            self.posterior,
            self.mean,
            self._reach * abs(own.readers.sum(0)[0]),
        )
        pulls = (
            (x.T * (system.weights * self.spread / 2)).astype(np.float32) @ scores * own.sparsity
        )
        free = self.planes.T + np.linalg.solve(self._gram, pulls)
        fixed = self.mean[:, : system.terms]
        moves = own.shapes @ fixed + (free @ self.rest).T - self.planes
        shifts = system.fitted(self.mean) - x @ fixed.T - self._effects
        self.planes, self._effects = self.planes + gain * moves, self._effects + gain * shifts
        some = slice(None, None, -(-len(x) // 2000))
        steps = (x[some] @ moves.T + shifts[some] @ own.shapes.T) * self._sharpness[some]
        return float(np.sqrt(np.mean(steps**2)))

    def score_root(self) -> Array:
        """Of the working responses' sums under the design, shape (root, border column, level)."""
        sides = self.levels - (self.scores() < 2 * self.levels - 1)
        pulls = self.system.border * (self.system.weights * self.spread)[:, None]
        self.units = self.units.with_span(
            (self._pulls(self.modes)[:, :2, None] * pulls[:, None, : self.system.terms]).reshape(
                len(pulls), -1
            )
        )
        scheme = self.units.scheme.merged(np.random.default_rng(0))
        loadings = scheme.loadings()
        roots = [scheme.root(loadings @ (pulls * own[:, None])) for own in sides.T]
        return np.stack(roots, axis=-1) * self.modes.sparsity

    def _measure_worth(self) -> None:
        """Dependent rows are worth less, and a curve must not follow what they have in common."""
        root, border = self.score_root() @ self.modes.readers[:, 0], self.posterior.border[0]
        self.worth *= np.sum(border * self.system.gram) / np.sum((root @ border) * root)
