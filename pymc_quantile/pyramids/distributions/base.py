"""The base distribution of a likelihood: storing it, and the functions that PyMC lacks for it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type_other import NoneConst, NoneTypeT

from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import (
    bisect,
    is_distribution,
    with_implicit_gradient,
)
from pymc_quantile.pyramids.maths.families import FAMILIES


@dataclass(frozen=True)
class BaseRecipe:
    """How to rebuild a `.dist()` from its tensor inputs.

    A likelihood takes those tensors as its own inputs, not the `.dist()` itself, because
    `pm.Truncated` replaces a distribution's inputs by placeholders.
    """

    op: Op
    slots: "tuple[str | BaseRecipe, ...]"  # "rng", "none", "tensor", or a mixture's component
    output: int

    @classmethod
    def split(cls, dist: Tensor, *, nested: bool = False) -> tuple["BaseRecipe", list[Tensor]]:
        """Return the recipe of a `.dist()`, and its tensors."""
        slots: list[str | BaseRecipe] = []
        tensors: list[Tensor] = []
        for position, value in enumerate(dist.owner.inputs):
            is_size = position == 1 and not nested and isinstance(dist.owner.op, RandomVariable)
            if isinstance(value.type, RandomType):
                slots.append("rng")
            elif is_size or isinstance(value.type, NoneTypeT):
                slots.append("none")
            elif is_distribution(value) and value.name is None:
                recipe, inner = cls.split(value, nested=True)
                slots.append(recipe)
                tensors += inner
            else:
                slots.append("tensor")
                tensors.append(value)
        return cls(dist.owner.op, tuple(slots), dist.index), tensors

    def build(self, tensors: Iterable[Tensor]) -> Tensor:
        """Return the `.dist()` with these tensors as its inputs."""
        remaining = iter(tensors)

        def fill(slot: str | BaseRecipe) -> Tensor:
            if isinstance(slot, BaseRecipe):
                return slot.build(remaining)
            if slot == "rng":
                return pytensor.shared(np.random.default_rng(0))
            return NoneConst if slot == "none" else next(remaining)

        return self.op.make_node(*map(fill, self.slots)).outputs[self.output]


def check_base(base: Tensor | None) -> Tensor:
    """Return the base, uniform by default, or refuse one that is not continuous with a CDF."""
    if base is None:
        return pm.Uniform.dist(np.float64(0), np.float64(1))
    if not is_distribution(base) or base.owner.op.ndim_supp > 0:
        raise TypeError("`base` must be a univariate `.dist()`, such as pm.Normal.dist(mu, sigma).")
    model = internals.enclosing_model()
    if model is not None and base in model.basic_RVs:
        raise ValueError(
            f"`base` is the model's variable {base.name!r}. Pass an unnamed distribution, "
            "such as pm.Normal.dist(mu, sigma)."
        )
    if not base.dtype.startswith("float") or isinstance(base.owner.op, pm.Censored.rv_type):
        raise ValueError(
            "`base` is discrete, and a pyramid needs a continuous CDF to cut into cells. "
            "Use a continuous base, with `resolution=1` for whole numbers."
        )
    try:
        logcdf(base, base.type())
    except NotImplementedError:
        raise ValueError(
            f"`base` ({base.owner.op.name}) has no CDF in PyMC, and a pyramid works through the "
            "CDF. Choose a base with a `logcdf`, such as Normal, StudentT or Gamma."
        ) from None
    return base


def family_of(base: Tensor) -> str | None:
    """Return the base's name among `families.FAMILIES`, or None if it is not there."""
    op = base.owner.op
    built_in = type(op).__module__.startswith(("pytensor.", "pymc.distributions.continuous"))
    return op.name if built_in and op.name in FAMILIES else None


def parameters_of(base: Tensor) -> list[Tensor]:
    """Return the parameters of a base that has a family."""
    return list(base.owner.op.dist_params(base.owner))


def logp(base: Tensor, x: Tensor) -> Tensor:
    """Return the base's log-density at x."""
    return pm.logp(base, x, warn_rvs=False)


def logcdf(base: Tensor, x: Tensor) -> Tensor:
    """Return the base's log CDF at x."""
    return pm.logcdf(base, x, warn_rvs=False)


def cdf(base: Tensor, x: Tensor) -> Tensor:
    """Return the base's CDF at x. The normal's is spelled out, as its log CDF is far slower."""
    if family_of(base) == "normal":
        mu, sigma = parameters_of(base)
        return 0.5 * pt.erfc((mu - x) / (sigma * np.sqrt(2.0)))
    return pt.exp(logcdf(base, x))


def _positive(x: Tensor) -> Tensor:
    """Return x, raised to just above zero if it is below that."""
    return pt.maximum(x, 1e-300)


# PyMC takes most survival functions as 1 - CDF, which rounds to zero far out.
_LOG_SURVIVAL: dict[str | None, Callable[..., Tensor]] = {
    "exponential": lambda x, scale: -_positive(x) / scale,
    "gamma": lambda x, shape, scale: pt.log(pt.gammaincc(shape, _positive(x) / scale)),
    "logistic": lambda x, mu, s: -pt.softplus((x - mu) / s),
    "lognormal": lambda x, mu, sigma: logcdf(pm.Normal.dist(-mu, sigma), -pt.log(_positive(x))),
    "t": lambda x, nu, mu, sigma: logcdf(pm.StudentT.dist(nu, mu=-mu, sigma=sigma), -x),
    "weibull": lambda x, shape, scale: -((_positive(x) / scale) ** shape),
}


def logccdf(base: Tensor, x: Tensor) -> Tensor:
    """Return the base's log survival function at x."""
    if formula := _LOG_SURVIVAL.get(family_of(base)):
        return formula(x, *parameters_of(base))
    return pm.logccdf(base, x, warn_rvs=False)


def log_probability(base: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return log P(lower < X <= upper), from whichever tail is nearer."""
    below = logcdf(base, lower)
    in_upper_half = below > np.log(0.5)
    larger = pt.switch(in_upper_half, logccdf(base, lower), logcdf(base, upper))
    smaller = pt.switch(in_upper_half, logccdf(base, upper), below)
    return pt.switch(pt.isinf(larger), -np.inf, larger + pt.log1mexp(smaller - larger))


def icdf(base: Tensor, u: Tensor) -> Tensor:
    """Return the base's quantile at the level u: by PyMC, or else by bisection on asinh(x)."""
    try:
        return pm.icdf(base, u, warn_rvs=False)
    except NotImplementedError:
        recipe, tensors = BaseRecipe.split(base)

        def is_below(t: Tensor, target: Tensor, *inner: Tensor) -> Tensor:
            return logcdf(recipe.build(inner), pt.sinh(t)) < target

        return pt.sinh(bisect(is_below, [pt.log(u), *tensors], logcdf(base, u), 100.0, 70))


def icdf_with_gradient(base: Tensor, u: Tensor) -> Tensor:
    """Return `icdf`, with gradients also where bisection or a special function finds it."""
    root = icdf(base, u)
    if family_of(base) not in (None, "beta", "gamma", "t"):
        return root
    return with_implicit_gradient(root, lambda x: cdf(base, x) - u, lambda x: pt.exp(logp(base, x)))
