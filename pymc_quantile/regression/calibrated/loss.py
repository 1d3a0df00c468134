"""The pilot's and the calibrated log-likelihood as graphs, and the variables that carry them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.interop import compat, internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.check_loss import normal_density
from pymc_quantile.pyramids.distributions.form import ScalarRV, refuses_pointwise
from pymc_quantile.pyramids.distributions.graphs import as_float, fixed_value
from pymc_quantile.regression.calibrated.tuning import Tuning

NO_LOG_LIKELIHOOD = (
    "A calibrated loss is no density, and each model has its own learning rate, so LOO on it "
    "would compare those. Use pq.compare_quantiles, which scores the left-out check loss."
)
NO_DRAWS = (
    "A calibrated likelihood knows one quantile, and so has no predictive distribution. Predict "
    "that quantile with var_names=[...], naming a pm.Deterministic of `mu`. For new responses, use "
    "pq.PyramidNormal or pq.fit_regression."
)


def pilot_tempering(level: Array) -> Array:
    """Return the learning rate that is right under normal errors, over the Laplace's own."""
    return normal_density(special.ndtri(level)) ** 2 / (level * (1 - level))


def pilot_terms(residuals: Tensor, level: Array, weights: Tensor, sides: Tensor = 0) -> Tensor:
    """Return the pilot's log-likelihood terms: the Laplace's, with its scales integrated out.

    They are weighted by the `pilot_tempering`. A censored row counts only while `mu` is short of
    its limit.
    """
    loss = weights * residuals * (level - (residuals < 0)) * (sides * residuals >= 0)
    logs = sum(
        (level == value) * pt.log((loss * (level == value)).sum())
        for value in np.unique(level).tolist()
    )
    return -pilot_tempering(level) * weights * logs


def adjusted(mu: Tensor, tuning: Tuning) -> Tensor:
    """Return `mu` with the curvature adjustment, for all rows end to end."""
    return mu + pt.dot(tuning.basis, pt.dot(tuning.adjustment, mu - tuning.centre))


def calibrated_terms(residuals: Tensor, level: Tensor, rate: Tensor, bandwidth: Tensor) -> Tensor:
    """Return each row's log-likelihood: minus the rate times `check_loss.smoothed_loss`."""
    z = residuals / bandwidth
    smoothed = pt.exp(-z * z / 2) / np.sqrt(2 * np.pi) + z * (level - pt.erfc(z / np.sqrt(2)) / 2)
    return -rate * bandwidth * smoothed


def checksum(data: Tensor) -> Tensor:
    """Return two numbers that change with the values, with their order and with their count."""
    values = as_float(data).ravel()
    values = pt.switch(pt.isnan(values) | pt.isinf(values), 0.5, values)
    cosines = pt.cos(pt.arange(values.size, dtype="float64") ** 1.5)
    return pt.stack([((values - values.mean()) * cosines).sum(), values.sum() + values.size])


@dataclass(frozen=True)
class LossForm:
    """The data that a loss was tuned to: their `watched` names, and their checksums.

    The names are those of the data behind `mu`, and then that of the response.
    """

    watched: tuple[str, ...] = ()
    sums: Array | None = None


class LossRV(ScalarRV):
    """A likelihood that is a loss. Its first parameter is `mu`, in the response's shape.

    Its prior draws are from the asymmetric Laplace that has the data's density at the quantile.
    That is good enough to judge a prior by, but predicting is refused.
    """

    @staticmethod
    def laplace(*parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the quantile, the level and the rate of those draws."""
        return parameters[0], parameters[1], parameters[2]

    def update(self, node: Apply) -> dict[Tensor, Tensor]:
        """Refuse to predict. PyMC calls this whenever it compiles draws of the variable."""
        if internals.predicting():
            raise ValueError(NO_DRAWS)
        return super().update(node)

    @classmethod
    def draws(
        cls, form: LossForm, size: Tensor, rng: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the next random state, and draws that invert the asymmetric Laplace's CDF."""
        next_rng, share = compat.draw(pt.random.uniform, 0.0, 1.0, size=size, rng=rng)
        mu, level, rate = cls.laplace(*inputs)
        errors = pt.switch(
            share < level,
            pt.log(share / level) / (1 - level),
            -pt.log((1 - share) / (1 - level)) / level,
        )
        return next_rng, mu + errors / pt.switch(rate > 0, rate, rate.mean())


class PilotRV(LossRV):
    """The pilot's loss. Its parameters are `mu`, the level, the weights and the sides."""

    name = "pilot_loss"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"


class CalibratedRV(LossRV):
    """The tuned loss, on the adjusted `mu`, level, rate, bandwidth, checksums and plain `mu`."""

    name = "calibrated_loss"
    extended_signature = "[rng],[size],(),(),(),(),(s),()->[rng],()"
    _print_name = ("CalibratedLoss", "\\operatorname{CalibratedLoss}")

    @staticmethod
    def laplace(*parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the user's own `mu`, which is the last parameter, with the level and the rate."""
        return parameters[-1], parameters[1], parameters[2]


@_logprob.register(PilotRV)
def _pilot_logp(
    op: PilotRV, values: Sequence[Tensor], rng: Tensor, size: Tensor, *inputs: Tensor, **_: object
) -> Tensor:
    """Return the pilot's terms, as PyMC asks for them."""
    mu, level, weights, sides = inputs
    return pilot_terms(values[0] - mu, np.asarray(fixed_value(level)), weights, sides)


@_logprob.register(CalibratedRV)
def _logp(
    op: CalibratedRV,
    values: Sequence[Tensor],
    rng: Tensor,
    size: Tensor,
    *inputs: Tensor,
    **_: object,
) -> Tensor:
    """Return the calibrated terms, unless the data have changed since they were tuned."""
    if refuses_pointwise(NO_LOG_LIKELIHOOD):
        return pt.full_like(values[0], np.nan, dtype="float64")
    mu, level, rate, bandwidth, sums = inputs[:5]
    now = fixed_value(pt.concatenate([sums, checksum(values[0])]))
    if now is not None:
        is_same = np.isclose(now, op.form.sums, rtol=1e-10, atol=0).reshape(-1, 2).all(axis=1)
        if not is_same.all():
            raise ValueError(
                f"`{op.form.watched[is_same.argmin()]}` has changed since pq.calibrate tuned this "
                "model to its data. Set the new data on your own model, and calibrate it again."
            )
    return calibrated_terms(values[0] - mu, level, rate, bandwidth)
