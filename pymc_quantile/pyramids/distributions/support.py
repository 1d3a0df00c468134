"""A likelihood has the support of its base: for its data, and for its transform if it has none."""

import numpy as np
from pymc.distributions.transforms import _default_transform, log, logodds
from pymc.logprob.transforms import IntervalTransform, Transform

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.graphs import as_float, evaluate, fixed_value
from pymc_quantile.pyramids.distributions.law import LikelihoodForm, PyramidLaw

# At a bound, these have a density of zero or infinity for almost all values of their parameters.
_OPEN_AT_BOUNDS = ("beta", "gamma", "invgamma", "kumaraswamy", "lognormal", "wald", "weibull")


class BaseTransform(Transform):
    """The transform of a likelihood's base, given the likelihood's own inputs."""

    ndim_supp = 0

    def __init__(self, form: LikelihoodForm, of_base: Transform) -> None:
        self.form = form
        self.of_base = of_base
        self.name = of_base.name

    def _base_inputs(self, inputs: tuple[Tensor, ...]) -> list[Tensor]:
        """Return the inputs of the base. The likelihood's start with a generator and a size."""
        return PyramidLaw(self.form, *inputs[2:]).base.owner.inputs

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.of_base.forward(value, *self._base_inputs(inputs))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.of_base.backward(value, *self._base_inputs(inputs))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.of_base.log_jac_det(value, *self._base_inputs(inputs))


def transform_of(law: PyramidLaw) -> Transform | None:
    """Return an unobserved variable's transform. A rounded one can pass a bound, so has none."""
    of_base = None if law.form.rounded else _default_transform(law.base.owner.op, law.base)
    return None if of_base is None else BaseTransform(law.form, of_base)


def check_support(law: PyramidLaw, values: Array, is_seen: Array) -> None:
    """Raise an error if any value that `is_seen` is impossible, whatever the base's parameters."""
    is_outside = _is_outside(law, values) & is_seen
    if is_outside.any():
        raise ValueError(
            f"`observed` has {is_outside.sum()} values outside the support of `base`, such as "
            f"{values[is_outside][0]:g}. Pass a base that covers the data, such as "
            "base=pm.Normal.dist(mu, sigma); the default is uniform on [0, 1]. For values on a "
            "bound that were rounded to it, pass `resolution`."
        )


def _is_outside(law: PyramidLaw, values: Array) -> Array:
    """Return whether each value is known to lie outside the base's support."""
    lower, upper = known_bounds(law.base)
    is_unbounded = bases.family_of(law.base) and np.all(np.isinf(lower) & np.isinf(upper))
    resolution = fixed_value(law.resolution)
    if is_unbounded or resolution is None:
        return np.zeros(values.shape, dtype=bool)
    if all(fixed_value(tensor) is not None for tensor in law.base_inputs):
        return np.isneginf(evaluate([law.unit_interval(as_float(values))[2]])[0])
    margin = np.minimum(values - lower, upper - values) + resolution / 2
    return (margin < 0) | ((margin == 0) & ((resolution > 0) | _is_open(law.base)))


def known_bounds(base: Tensor) -> tuple[Array, Array]:
    """Return the ends of the base's support, which are infinite where they are random."""
    transform = _default_transform(base.owner.op, base)
    ends = [np.array(-np.inf), np.array(np.inf)]
    if transform is log or transform is logodds:
        return np.array(0.0), ends[1] if transform is log else np.array(1.0)
    if isinstance(transform, IntervalTransform):
        for side, bound in enumerate(transform.args_fn(*base.owner.inputs)):
            if bound is not None and (known := fixed_value(as_float(bound))) is not None:
                ends[side] = known
    return ends[0], ends[1]


def _is_open(base: Tensor) -> bool:
    """Return whether a value on a bound is impossible. A shape of one makes an exponential."""
    if bases.family_of(base) in ("gamma", "weibull"):
        return not np.all(fixed_value(bases.parameters_of(base)[0]) == 1)
    return getattr(base.owner.op, "name", None) in _OPEN_AT_BOUNDS
