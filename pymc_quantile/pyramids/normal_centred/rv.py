"""The random variable of `PyramidNormal`, and how PyMC gets its logp, CDF and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply

from pymc_quantile.common.types import Array
from pymc_quantile.interop import compat, internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.form import (
    ScalarRV,
    register_quantile,
    register_tails,
    round_to,
)
from pymc_quantile.pyramids.distributions.graphs import fixed_value
from pymc_quantile.pyramids.distributions.intervals import ObservedIntervals, intervals_at
from pymc_quantile.pyramids.maths import scores
from pymc_quantile.pyramids.normal_centred.ops import NormalScore, ScoreLogp
from pymc_quantile.pyramids.normal_centred.sharing import shapes_of, warn_if_uninformed
from pymc_quantile.pyramids.normal_centred.ties import NO_TIES, Ties, find_ties


def _log_ndtr(z: Tensor) -> Tensor:
    """Return log Phi(z). PyMC 5's own takes its square root of two in single precision."""
    far = pt.switch(z < 0, -z, z) / np.sqrt(2.0)
    small = pt.log(pt.erfcx(far) / 2) - far**2
    return pt.switch(z < 0, small, pt.log1p(-pt.exp(small)))


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """Return log(Phi(high) - Phi(low)), from the nearer tail, as the other rounds to one."""
    large = _log_ndtr(pt.switch(low > 0, -low, high))
    small = _log_ndtr(pt.switch(low > 0, -high, low))
    return large + pt.log1mexp(small - large)


@dataclass(frozen=True)
class NormalForm:
    """The parts of the distribution that are not tensors."""

    levels: Array  # of the knots, if the errors are normal
    rounded: bool
    level: float = 0.5  # of the quantile that `mu` is
    weighted: bool = False
    ties: Ties = NO_TIES  # of the data that the variable was made with
    name: str | None = None  # It has one only if it looks for ties in its data.
    intervals: ObservedIntervals | None = None
    counts: Array | None = None  # of those intervals

    def for_data(self, values: Array | None) -> "NormalForm":
        """Return the form with the ties of these data, which may have replaced the first ones."""
        if self.name is None or values is None:
            return self
        if self.intervals is not None and self.intervals.stand_for(values):
            return self
        return replace(self, ties=find_ties(self.name, values, known=self.ties))


class ScoreLaw:
    """The variable's inputs by name. The `knots` are distances from `mu`, in units of `sigma`."""

    def __init__(self, form: NormalForm, *inputs: Tensor) -> None:
        self.form = form
        self.knots, slopes, self.scores = inputs[:3]
        self.tables = self.knots, slopes, self.scores
        self._by_row = inputs[3:]
        self.pyramid_index, self.mu, self.sigma, self.resolution = self._by_row

    def score(self, value: Tensor) -> Tensor:
        """Return a value's normal score, Phi^-1 of the CDF there."""
        t = (value - self.mu) / self.sigma
        # An infinite bound must not put NaN into the gradient.
        finite = (pt.switch(pt.isinf(value), 0.0, value) - self.mu) / self.sigma
        return pt.switch(
            pt.isinf(value),
            pt.sign(t) * 1e10,
            self._each(NormalScore(), finite),
        )

    def value(self, score: Tensor) -> Tensor:
        """Return the value that has this normal score."""
        return self.mu + self.sigma * scores.value_of(pt, score, self.cell_of(score))

    def cell_of(self, score: Tensor) -> scores.ScoreCell:
        """Return the cell that holds each normal score, or the nearest."""
        index = (score[..., None] > self.scores[:, 1:-1][self.pyramid_index]).sum(axis=-1)
        return scores.cell_at(*self.tables, self.pyramid_index, index)

    def _each(self, op: ScoreLogp, t: Tensor) -> Tensor:
        """Apply an Op for flat vectors to standardised values of any shape."""
        pyramid_index = self.pyramid_index.astype("int64")
        if pyramid_index.ndim:
            t, pyramid_index = pt.broadcast_arrays(t, pyramid_index)
        else:
            pyramid_index = pt.full_like(t, pyramid_index, "int64")
        values = op(t.ravel(), pyramid_index.ravel(), *self.tables)
        return values if t.ndim == 1 else values.reshape(t.shape, ndim=t.ndim)

    def logp(self, value: Tensor) -> Tensor:
        """Return each row's term, as a value or as the interval that it stands for."""
        logp = self._logp_of_values(value)
        if (intervals := intervals_at(self.form.intervals, value)) is not None:
            # Seen rows get a dummy interval: an empty one would put NaN into the gradient.
            upper = pt.constant(np.where(intervals.is_seen, np.inf, intervals.upper))
            ends = self.score(pt.constant(intervals.lower)), self.score(upper)
            logp = intervals.either(logp, _log_between(*ends))
            if self.form.counts is not None:
                logp = pt.switch(self.form.counts > 0, self.form.counts * logp, 0.0)
        return check_parameters(logp, self.sigma > 0, msg="sigma > 0")

    def _logp_of_values(self, value: Tensor) -> Tensor:
        """Return each value's log-density, or for a rounded one its interval's log-probability.

        A value on a tie that was only detected scores the mean density over its interval.
        """
        logp = self._each(ScoreLogp(), (value - self.mu) / self.sigma) - pt.log(self.sigma)
        ties = self.form.ties
        is_vector = value.type.broadcastable == (False,) and logp.ndim == 1
        if ties.point_masses and not ties.width and is_vector:
            # Few rows lie on point masses, so only those are scored again.
            rows = pt.nonzero(ties.widths(value))[0]
            mass_parameters = (
                parameter[rows] if parameter.type.broadcastable == (False,) else parameter
                for parameter in self._by_row
            )
            on_masses = ScoreLaw(self.form, *self.tables, *mass_parameters)
            widths = ties.widths(value[rows])
            logp = logp[rows].set(on_masses._log_mass(value[rows], widths) - pt.log(widths))
        elif self.form.rounded or ties:
            width = self.resolution if self.form.rounded else ties.widths(value)
            # Unrounded rows get a dummy interval: an empty one would put NaN into the gradient.
            safe = pt.switch(width > 0, width, self.sigma)
            mass = self._log_mass(value, safe) - (0 if self.form.rounded else pt.log(safe))
            logp = mass if ties.width else pt.switch(width > 0, mass, logp)
        return logp

    def _log_mass(self, value: Tensor, width: Tensor) -> Tensor:
        """Return the log-probability of the interval of this width round each value."""
        ends = ((value + end - self.mu) / self.sigma for end in (-width / 2, width / 2))
        return _log_between(*(self._each(NormalScore(), end) for end in ends))


class NormalRV(ScalarRV):
    """The variable behind `PyramidNormal`. Its parameters are the inputs of `ScoreLaw`."""

    name = "pyramid_normal"
    extended_signature = "[rng],[size],(p,k),(p,k),(p,k),(),(),(),()->[rng],()"
    _print_name = ("PyramidNormal", "\\operatorname{PyramidNormal}")
    form: NormalForm
    resolution_position = 6

    def dist_params(self, node: Apply) -> tuple[Tensor, ...]:
        """Return the parameters, or while the model is printed, `mu`, `sigma` and `level`."""
        parameters = super().dist_params(node)
        if internals.printing():
            return *parameters[4:6], pt.constant(self.form.level)
        return parameters

    @classmethod
    def draws(
        cls, form: NormalForm, size: Tensor, rng: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        next_rng, score = compat.draw(pt.random.normal, 0.0, 1.0, size=size, rng=rng)
        law = ScoreLaw(form, *inputs)
        value = law.value(score)
        return next_rng, round_to(value, law.resolution) if form.rounded else value


@_logprob.register(NormalRV)
def _logp(
    op: NormalRV, values: Sequence[Tensor], rng: Tensor, size: Tensor, *inputs: Tensor, **_: object
) -> Tensor:
    """Return each value's log-likelihood, as PyMC asks for it."""
    data = fixed_value(values[0]) if internals.scoring_a_model() else None
    return ScoreLaw(op.form.for_data(data), *inputs).logp(values[0])


def _log_tail(form: NormalForm, value: Tensor, inputs: Sequence[Tensor], upper: bool) -> Tensor:
    """Return the log CDF at this value, or if `upper` the log survival function."""
    law = ScoreLaw(form, *inputs)
    model = internals.enclosing_model()
    if model is not None and len(shapes_of(model)) > 1:
        warn_if_uninformed(model, [law.knots])
    score = law.score(value)
    return check_parameters(_log_ndtr(-score if upper else score), law.sigma > 0)


register_tails(NormalRV, _log_tail)


def _quantile(form: NormalForm, level: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return the quantile at this level."""
    return ScoreLaw(form, *inputs).value(-np.sqrt(2) * pt.erfcinv(2 * level))


register_quantile(NormalRV, _quantile)


@_support_point.register(NormalRV)
def _center(op: NormalRV, rv: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor) -> Tensor:
    """Return `mu`, as the point at which PyMC starts."""
    return pt.full(tuple(size), ScoreLaw(op.form, *inputs).mu)
