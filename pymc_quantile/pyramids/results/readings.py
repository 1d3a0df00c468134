"""For each kind of likelihood: its tensors, and how `posterior` makes a law of their draws."""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.op import Op

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.knots import source_of
from pymc_quantile.pyramids.distributions.law import PyramidLaw
from pymc_quantile.pyramids.distributions.likelihood_rv import LikelihoodRV, SubstituteRV
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramids.maths.score_draws import ScoreDraws
from pymc_quantile.pyramids.normal_centred.rv import NormalRV, ScoreLaw
from pymc_quantile.pyramids.results.graph_base import GraphBase


class Reading(NamedTuple):
    """How to turn the draws of one likelihood's tensors into draws of its distribution.

    `make` takes draws of the `knots` and of the `parameters`, each row's pyramid, and the rows'
    shape. `by_row` has the shape of the rows that the parameters tell apart.
    """

    lines: dict[str, str]
    knots: Tensor
    pyramid_index: Tensor
    parameters: list[Tensor]
    by_row: Tensor
    make: Callable[[Array, list[Array], Array, tuple[int, ...]], PyramidDraws]


@singledispatch
def read(op: Op, inputs: list[Tensor]) -> Reading:
    """Return the reading of a variable with this Op, whose parameters are the `inputs`."""
    raise NotImplementedError


def knows(op: Op) -> bool:
    """Return whether this is the Op of one of our likelihoods."""
    return read.dispatch(type(op)) is not read.dispatch(object)


@read.register
def _normal(op: NormalRV, inputs: list[Tensor]) -> Reading:
    """Return the reading of a `PyramidNormal`."""
    score_law = ScoreLaw(op.form, *inputs)
    levels = op.form.levels

    def make(
        knots: Array, values: list[Array], rows: Array, shape: tuple[int, ...]
    ) -> PyramidDraws:
        base = FamilyBase("normal", [flat_rows(value, shape) for value in values])
        return ScoreDraws.of(levels, knots.reshape(*knots.shape[:2], 2, -1), rows, base)

    lines = {"likelihood": "normal-centred", "base": "normal", "knots": str(len(levels))}
    knots = pt.concatenate([score_law.knots, score_law.scores], axis=-1)
    return Reading(
        lines,
        knots,
        score_law.pyramid_index,
        [score_law.mu, score_law.sigma],
        score_law.mu + score_law.sigma,
        make,
    )


@read.register
def _pyramid(op: LikelihoodRV, inputs: list[Tensor]) -> Reading:
    """Return the reading of a `PyramidLikelihood` or a `SubstituteLikelihood`."""
    law = PyramidLaw(op.form, *inputs)
    form = op.form
    kind = "substitute" if isinstance(op, SubstituteRV) else "smooth" if form.smooth else "exact"
    family = bases.family_of(law.base)
    parameters = bases.parameters_of(law.base) if family else law.base_inputs

    def make(
        knots: Array, values: list[Array], rows: Array, shape: tuple[int, ...]
    ) -> PyramidDraws:
        if family is None:
            graph = GraphBase(
                form.base, [parameter.type for parameter in parameters], values, shape
            )
            return PyramidDraws(form.levels, knots, rows, form.smooth, graph)
        base = FamilyBase(family, [flat_rows(value, shape) for value in values])
        return PyramidDraws(form.levels, knots, rows, form.smooth, base)

    lines = {
        "likelihood": kind,
        "base": family or str(law.base.owner.op.name),
        "knots": str(len(form.levels)),
    }
    by_row = sum(parameters, pt.zeros(())) if family else bases.logp(law.base, pt.constant(0.5))
    knots, index = source_of(law.knots, law.pyramid_index)
    return Reading(lines, knots, index, parameters, by_row, make)


def flat_rows(value: Array, shape: tuple[int, ...]) -> Array:
    """Return draws of a parameter as (draw, row, 1). One that all rows share keeps one row."""
    if value[0].size > 1:
        value = np.moveaxis(np.broadcast_to(np.moveaxis(value, 0, -1), (*shape, len(value))), -1, 0)
    return value.reshape(len(value), -1, 1).astype(np.float64, copy=False)
