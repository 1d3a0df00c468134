"""The quantile pyramid prior, as a PyMC distribution.

Each knot is Q = Q_left + V (Q_right - Q_left), with independent splits V (eq. 3). The knots'
density is then the product over knots of p(V) / (Q_right - Q_left) (eq. 15).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from pymc_quantile.common.checks import require_choice
from pymc_quantile.common.types import Column, Levels
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import splits
from pymc_quantile.pyramids.distributions.form import FormRV
from pymc_quantile.pyramids.distributions.graphs import fixed_value, pad_with
from pymc_quantile.pyramids.distributions.level_labels import check_center, require_own_levels
from pymc_quantile.pyramids.distributions.transform import StickBreaking, break_sticks
from pymc_quantile.pyramids.maths.tree import Tree, dyadic_levels


@dataclass(frozen=True)
class PriorForm:
    """The parts of a pyramid prior that are not tensors."""

    tree: Tree
    family: str
    adaptive: bool


class PyramidRV(FormRV):
    """The variable behind `QuantilePyramid`, with a concentration and a centre for each split."""

    name = "quantile_pyramid"
    extended_signature = "[rng],[size],(k),(k)->[rng],(k)"
    _print_name = ("QuantilePyramid", "\\operatorname{QuantilePyramid}")
    form: PriorForm

    @classmethod
    def rv_op(
        cls, a: Tensor, center: Tensor, *, form: PriorForm, size: Tensor = None, rng: Tensor = None
    ) -> Tensor:
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(a, center, ndims_params=[1, 1])
        inputs = [rng, size, a.type(), center.type()]
        next_rng, knots = _draw_knots(form, rng, tuple(size), *inputs[2:])
        knots = pt.specify_shape(knots, (*knots.type.shape[:-1], form.tree.size))
        return cls(inputs=inputs, outputs=[next_rng, knots], form=form)(rng, size, a, center)


def _draw_knots(
    form: PriorForm, rng: Tensor, batch: tuple[Tensor, ...], a: Tensor, center: Tensor
) -> tuple[Tensor, Tensor]:
    """Draw a batch of pyramids. Return the next generator, and the knots."""
    tree = form.tree
    if not form.adaptive:
        rng, fraction = splits.draw(form.family, a, center, (*batch, tree.size), rng)
        return rng, break_sticks(tree, pt.log(fraction), pt.log1p(-fraction))
    padded = pad_with(pt.zeros((*batch, tree.size)), 0.0, 1.0)
    for generation in range(1, tree.depth + 1):
        born = np.flatnonzero(tree.generation == generation)
        low = padded[..., tree.left[born]]
        width = padded[..., tree.right[born]] - low
        size = (*batch, len(born))
        rng, fraction = splits.draw(form.family, a[..., born] / width, center[..., born], size, rng)
        padded = pt.set_subtensor(padded[..., born + 1], low + width * fraction)
    return rng, padded[..., 1:-1]


class QuantilePyramid(Continuous):
    """Hjort and Walker's prior for the quantiles of a distribution on (0, 1).

    The middle knot is drawn first. Each later knot splits the gap between its two parents,
    `Q = Q_left + V (Q_right - Q_left)`, with independent splits V. The support is
    `0 < Q_1 < ... < Q_k < 1`, on the last axis, and each knot's prior mean is its level.

    Parameters
    ----------
    depth : int, default 5
        The number of generations, up to 10. The levels are `j / 2**depth`.
    levels : array_like, optional
        Any increasing levels in (0, 1), in place of `depth`.
    concentration : "robust", float, array_like or tensor, optional
        `a` in `V ~ Beta(a / 2, a / 2)` or `V ~ MD(a)`. The last axis has one value, one a
        generation, or one a knot. It may be random. 2 is the uniform pyramid, which lets the data
        speak at every knot. The default is the paper's `2.5 m**3` in generation m, which overrules
        the data if the base is wrong. For real data use "robust": each split is then either
        uniform or the paper's, so the pyramid stays close to a good base and lets go of a bad one.
    family : {"beta", "median_dirichlet"}
        The law of V.
    center : distribution or array_like, optional
        A guess on [0, 1], as a `.dist()`, a frozen SciPy law, or its quantiles at the levels.
        Each knot's prior mean is then the guess's quantile.
    adaptive : bool, default False
        Divide each concentration by the width of the parent interval (§4.1, §4.2).

    Examples
    --------
    >>> with pm.Model():
    ...     q = pq.QuantilePyramid("q", depth=4, concentration="robust")
    ...     by_group = pq.QuantilePyramid("by_group", levels=[0.1, 0.5, 0.9], shape=(4, 3))
    """

    rv_type = PyramidRV
    rv_op = PyramidRV.rv_op

    def __new__(
        cls, name: str, depth: int = 5, *, levels: Levels | None = None, **kwargs: Any
    ) -> Tensor:
        dims = kwargs.get("dims")
        last = dims if isinstance(dims, str) or dims is None else dims[-1]
        if last is not None:
            tree = Tree(dyadic_levels(depth) if levels is None else levels)
            model = pm.modelcontext(None)
            if last not in model.coords:
                model.add_coord(last, tree.levels)
            cure = "Give this pyramid a dim of its own."
            require_own_levels(model.coords[last], tree, f"The dim {last!r}", cure)
        return super().__new__(cls, name, depth, levels=levels, **kwargs)

    @classmethod
    def dist(
        cls,
        depth: int = 5,
        *,
        levels: Levels | None = None,
        concentration: Column | Tensor = None,
        family: Literal["beta", "median_dirichlet"] = "beta",
        center: Column | Tensor = None,
        adaptive: bool = False,
        **kwargs: Any,
    ) -> Tensor:
        """Return the unnamed variable. The arguments are the class's."""
        require_choice(family, "family", splits.FAMILIES)
        tree = Tree(dyadic_levels(depth) if levels is None else levels)
        _check_shape(tree, kwargs.get("shape"))
        asks_robust = isinstance(concentration, str) and concentration == "robust"
        is_robust = asks_robust and family == "beta"
        a = splits.concentration_by_knot(tree, None if is_robust else concentration)
        check_center(center, tree)
        center = splits.mean_fractions(tree, center)
        if family == "median_dirichlet":
            center = splits.median_dirichlet_tilts(center, a, adaptive)
        form = PriorForm(tree, "robust" if is_robust else family, bool(adaptive))
        return super().dist([a, center], form=form, **kwargs)


def _check_shape(tree: Tree, shape: Sequence[int | Tensor] | Tensor | None) -> None:
    """Raise an error unless the last axis of the user's `shape` runs over the knots."""
    if shape is None:
        return
    last = shape[-1] if isinstance(shape, tuple | list) or np.ndim(shape) else shape
    length = fixed_value(pt.as_tensor(last))
    if length is not None and length != tree.size:
        raise ValueError(
            f"The last axis of `shape` or `dims` has length {length}, but it must run over the "
            f"{tree.size} knots. For a batch of pyramids use shape=(groups, {tree.size})."
        )


@_logprob.register(PyramidRV)
def _pyramid_logp(
    op: PyramidRV,
    values: Sequence[Tensor],
    rng: Tensor,
    size: Tensor,
    a: Tensor,
    center: Tensor,
    **_: object,
) -> Tensor:
    """Return the log-density of the knots (eq. 15), or minus infinity if they are out of order."""
    padded = pad_with(values[0], 0.0, 1.0)
    below, above = op.form.tree.gaps(padded)
    scaled = a / (below + above) if op.form.adaptive else a
    logp = splits.log_factor(op.form.family, below, above, scaled, center).sum(axis=-1)
    ordered = pt.all(padded[..., 1:] > padded[..., :-1], axis=-1)
    return check_parameters(pt.switch(ordered, logp, -np.inf), a > 0, msg="concentration > 0")


@_support_point.register(PyramidRV)
def _pyramid_support_point(
    op: PyramidRV, rv: Tensor, rng: Tensor, size: Tensor, a: Tensor, center: Tensor
) -> Tensor:
    """Return the knots at which every split has its centre, where PyMC starts."""
    fraction = pt.sigmoid(center) if op.form.family == "median_dirichlet" else center
    knots = break_sticks(op.form.tree, pt.log(fraction), pt.log1p(-fraction))
    return pt.full((*size, op.form.tree.size), knots)


@_default_transform.register(PyramidRV)
def _pyramid_transform(op: PyramidRV, rv: Tensor) -> StickBreaking:
    """Return the transform that takes the knots to the logits of their splits."""
    return StickBreaking(op.form.tree)
