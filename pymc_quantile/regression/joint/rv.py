"""The regression's random variable, and how PyMC gets its logp, CDF and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

from pymc_quantile.common.types import Array
from pymc_quantile.interop import compat
from pymc_quantile.interop.tensors import Tensor, TensorLike
from pymc_quantile.pyramids.distributions.form import (
    ScalarRV,
    refuse_in_mixture,
    register_quantile,
    register_tails,
    round_to,
)
from pymc_quantile.pyramids.distributions.graphs import as_float
from pymc_quantile.regression.joint import curves
from pymc_quantile.regression.joint.op import CurveLogp


@dataclass(frozen=True)
class CurveForm:
    """The parts of the regression that are not tensors."""

    logits: Array
    floor: Array
    rounded: bool
    weighted: bool


class RegressionRV(ScalarRV):
    """The variable behind `PyramidRegression`, which is drawn by inversion.

    Its parameters are median, x, spacing, variation, tails, resolution and weights.
    """

    name = "pyramid_regression"
    extended_signature = "[rng],[size],(),(p),(k),(k,p),(t),(),()->[rng],()"
    _print_name = ("PyramidRegression", "\\operatorname{PyramidRegression}")
    form: CurveForm
    resolution_position = 5

    @classmethod
    def draws(
        cls, form: CurveForm, size: Tensor, rng: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        next_rng, z = compat.draw(pt.random.logistic, 0.0, 1.0, size=size, rng=rng)
        value = _quantile(form, z, *inputs)
        return next_rng, round_to(value, inputs[cls.resolution_position]) if form.rounded else value


def _quantile(form: CurveForm, z: Tensor, median: Tensor, x: Tensor, *curve: Tensor) -> Tensor:
    """Return the quantile whose level has the logit z."""
    spacing, variation, tails = curve[:3]
    weights = curves.integration_weights(pt, form.logits, z, tails[0], tails[1])
    return median + (weights * curves.slopes(pt, x, spacing, variation, form.floor)).sum(axis=-1)


def interval_logp(
    form: CurveForm, value: Tensor, below: TensorLike, above: TensorLike, *parameters: Tensor
) -> Tensor:
    """Return log P(value - below < Y <= value + above), or the log-density where both are zero."""
    median, x, spacing, variation, tails = parameters[:5]
    rows = pt.specify_shape(pt.arange(x.shape[0]), x.type.shape[:1])
    *columns, rows = pt.broadcast_arrays(value, as_float(below), as_float(above), median, rows)
    if rows.ndim > 1 or x.type.broadcastable[0]:
        x = x[rows.ravel()]
    flat = [column.ravel() for column in columns]
    logp = CurveLogp()(form.logits, form.floor, *flat, x, spacing, variation, tails)[0]
    logp = logp.reshape(rows.shape, ndim=rows.ndim)
    return check_parameters(logp, spacing > 0, tails > 0, msg="spacing > 0, tails > 0")


@_logprob.register(RegressionRV)
def _logp(
    op: RegressionRV,
    values: Sequence[Tensor],
    rng: Tensor,
    size: Tensor,
    *inputs: Tensor,
    **_: object,
) -> Tensor:
    """Return each row's weighted log-likelihood, as PyMC asks for it."""
    resolution, weights = inputs[5:]
    if op.form.weighted:
        refuse_in_mixture("A likelihood with `weights`")
    logp = interval_logp(op.form, values[0], resolution / 2, resolution / 2, *inputs)
    return weights * logp if op.form.weighted else logp


def _log_tail(form: CurveForm, value: Tensor, inputs: Sequence[Tensor], upper: bool) -> Tensor:
    """Return the log of the probability above the value if `upper`, and otherwise up to it."""
    return interval_logp(form, value, *((0.0, np.inf) if upper else (np.inf, 0.0)), *inputs)


register_tails(RegressionRV, _log_tail)


def _inverse(form: CurveForm, level: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return the quantile at this level."""
    return _quantile(form, pt.log(level) - pt.log1p(-level), *inputs)


register_quantile(RegressionRV, _inverse)


@_support_point.register(RegressionRV)
def _median(
    op: RegressionRV, rv: Tensor, rng: Tensor, size: Tensor, median: Tensor, *_: Tensor
) -> Tensor:
    """Return the median, as the point at which PyMC starts."""
    return pt.full(tuple(size), median)
