"""The laws of one split V, the share of its parents' gap at which a knot falls."""

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from pymc_quantile.interop import compat
from pymc_quantile.interop.tensors import Tensor, TensorLike
from pymc_quantile.pyramids.distributions import base as base_functions
from pymc_quantile.pyramids.distributions.graphs import (
    as_float,
    bisect,
    current_shape,
    fixed_value,
    follows_data,
    is_distribution,
    pad_with,
)
from pymc_quantile.pyramids.distributions.tilts import Tilts, tilts
from pymc_quantile.pyramids.maths import median_dirichlet
from pymc_quantile.pyramids.maths.tree import (
    WEAK_CONCENTRATION,
    WEAK_SHARE,
    Tree,
    default_concentration,
)

FAMILIES = ("beta", "median_dirichlet")


def log_factor(family: str, below: Tensor, above: Tensor, a: Tensor, center: Tensor) -> Tensor:
    """Return log p(V) - log width, where width = below + above and V = below / width.

    That is the log-density of a knot at these distances from its parents: one factor of eq. (15).

    `center` is a shift of logit V for the median-Dirichlet family, and otherwise the mean of V.
    The robust family is a mixture of a weak Beta and the Beta of concentration `a`.
    """
    if family == "robust":
        weak = log_factor("beta", below, above, as_float(WEAK_CONCENTRATION), center)
        strong = log_factor("beta", below, above, a, center)
        return pt.logaddexp(np.log(WEAK_SHARE) + weak, np.log1p(-WEAK_SHARE) + strong)
    width = below + above
    if family == "beta":
        alpha = a * center
        beta = a * (1 - center)
        powers = (alpha - 1) * pt.log(below) + (beta - 1) * pt.log(above) + (1 - a) * pt.log(width)
        return powers + pt.gammaln(a) - pt.gammaln(alpha) - pt.gammaln(beta)
    tilted = pt.exp(center) * above
    jacobian = center + pt.log(width) - 2 * pt.log(below + tilted)
    return _median_dirichlet_logp(pt.minimum(below, tilted) / (below + tilted), a) + jacobian


def _median_dirichlet_logp(x: Tensor, a: Tensor) -> Tensor:
    """Return `median_dirichlet.log_density` as a graph, with gradients. It needs x <= 1/2."""
    alpha = a * x
    beta = a * (1 - x)
    mean = pt.psi(alpha) - pt.psi(beta)
    scale = 1 / (a * (0.5 - x) + a / (2 * pt.sqrt(1 + a)))
    t = scale[..., None] * median_dirichlet.NODES
    decay = -beta[..., None] * t - a[..., None] * pt.log(0.5 + 0.5 * pt.exp(-t))
    total = (median_dirichlet.WEIGHTS * (t - mean[..., None]) * pt.exp(decay)).sum(axis=-1)
    log_beta = pt.gammaln(alpha) + pt.gammaln(beta) - pt.gammaln(a)
    return pt.log(a * scale * total) - a * np.log(2.0) - log_beta


def draw(
    family: str, a: Tensor, center: Tensor, size: Tensor, rng: Tensor
) -> tuple[Tensor, Tensor]:
    """Draw splits V of this family. Return the next generator, and the draws."""
    if family == "robust":
        rng, uniform = compat.draw(pt.random.uniform, size=size, rng=rng)
        a = pt.switch(uniform < WEAK_SHARE, WEAK_CONCENTRATION, a)
    if family != "median_dirichlet":
        return compat.draw(pt.random.beta, a * center, a * (1 - center), size=size, rng=rng)
    rng, uniform = compat.draw(pt.random.uniform, size=size, rng=rng)

    def is_below(logit: Tensor, a: Tensor, uniform: Tensor) -> Tensor:
        return pt.betainc(a * pt.sigmoid(-logit), a * pt.sigmoid(logit), 0.5) < uniform

    return rng, pt.sigmoid(bisect(is_below, [a, uniform], uniform, 32.0, 44) + center)


def concentration_by_knot(tree: Tree, concentration: TensorLike | None) -> Tensor:
    """Return the user's concentration, checked, with a last axis that runs over the knots."""
    if isinstance(concentration, str):
        raise ValueError(
            f"`concentration` cannot be {concentration!r} here. Only the Beta family of "
            'QuantilePyramid takes "robust". Elsewhere, 2 also lets the data speak at every knot.'
        )
    a = as_float(default_concentration(tree.depth) if concentration is None else concentration)
    value = fixed_value(a)
    if value is not None and not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(
            f"`concentration` must be positive and finite, but is {value}. "
            "Use 2 for the uniform pyramid, and more for smoother quantile functions."
        )
    length = current_shape(a)[-1] if a.ndim else 1
    if length == 1:
        return (a[..., :1] if a.ndim else a) * np.ones(tree.size)
    if length in (tree.depth, None):
        return a[..., tree.generation - 1]
    if length == tree.size:
        return a
    raise ValueError(
        f"`concentration` has {length} values on its last axis. Give one number, one value a "
        f"generation ({tree.depth}) or one a knot ({tree.size}). For one a group, use a[:, None]."
    )


class SplitsOf(OpFromGraph):
    """The Op that takes knots to their splits. By it the step knows one pyramid centres others."""


def mean_fractions(tree: Tree, center: Tensor | None) -> Tensor:
    """Return the splits' means that put the knots' means at the quantiles c of `center`.

    They are E V = (c - c_left) / (c_right - c_left) (eq. 6).
    """
    if center is None:
        return pt.constant(tree.fractions(tree.levels))
    if is_distribution(center) and center.name is None and center.ndim == 0:
        center = base_functions.icdf(center, pt.constant(tree.levels))
    elif hasattr(center, "ppf"):
        center = center.ppf(tree.levels)
    guess = as_float(center)
    value = fixed_value(guess)
    if value is not None and not (
        value.shape[-1:] == (tree.size,) and np.all(np.diff(value, prepend=0, append=1) > 0)
    ):
        raise ValueError(
            "`center` must be a continuous distribution on [0, 1], or its increasing quantiles at "
            "the levels. For a guess in the data's units, use the likelihood's `base`."
        )
    if value is None or follows_data(guess):
        knots = guess.type()
        below, above = tree.gaps(pad_with(knots, 0.0, 1.0))
        return SplitsOf([knots], [below / (below + above)], inline=True)(guess)
    return pt.constant(tree.fractions(value))


def median_dirichlet_tilts(means: Tensor, a: Tensor, adaptive: bool) -> Tensor:
    """Return the shifts of logit V that give median-Dirichlet splits these means."""
    mean_values = fixed_value(means)
    a_values = fixed_value(a)
    is_fixed = not follows_data(means)
    if mean_values is not None and is_fixed and np.allclose(mean_values, 0.5, 0, 1e-12):
        return pt.constant(np.zeros(mean_values.shape))
    if adaptive or mean_values is None or a_values is None:
        raise ValueError(
            "The median-Dirichlet law is symmetric, so `center` or unevenly spaced `levels` need a "
            'fixed, non-adaptive `concentration`. Use `depth=` without `center`, or family="beta".'
        )
    if follows_data(means) or follows_data(a):
        return Tilts()(means, a)
    return pt.constant(tilts(mean_values, a_values))
