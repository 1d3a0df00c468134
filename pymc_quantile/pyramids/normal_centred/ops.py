"""The kernels as Ops, and the plain graph that stands in for them under JAX."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import grad, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_quantile.common.types import Array
from pymc_quantile.interop.compat import Pullback
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.jit import source_version
from pymc_quantile.pyramids.maths import scores
from pymc_quantile.pyramids.normal_centred import kernels, prior, prior_kernels

ArrayShape: TypeAlias = Sequence[Tensor | int]
_TABLE = pt.TensorType("float64", (1, len(prior.NORMAL_KNOTS)))


def plain_score(
    t: Tensor, pyramid_index: Tensor, knots: Tensor, slopes: Tensor, knot_scores: Tensor
) -> tuple[Tensor, Tensor]:
    """Return S(t) and log dS/dt, as a graph."""
    index = (t[..., None] > knots[:, 1:-1][pyramid_index]).sum(axis=-1)
    return scores.score_of(pt, t, scores.cell_at(knots, slopes, knot_scores, pyramid_index, index))


def plain_log_density(*inputs: Tensor) -> Tensor:
    """Return `kernels.log_density` as a graph."""
    score, log_derivative = plain_score(*inputs)
    return log_derivative - (score**2 + np.log(2 * np.pi)) / 2


class Fused(Pullback, Op):
    """An Op whose `kernel` computes what the graph `plain` does, only faster.

    The graph serves for JAX, and for second derivatives.
    """

    __props__ = ()
    kernel: ClassVar[Callable]

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        """Return the Op's outputs as an ordinary graph."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        results = type(self).kernel(*map(np.ascontiguousarray, inputs))
        for output, result in zip(outputs, results if len(outputs) > 1 else [results]):
            output[0] = result

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        return _plain_pull_back(self, inputs, cotangents)


def _plain_pull_back(
    op: Fused, inputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    """Return the gradients of an Op's inputs, by differentiating its plain graph."""
    placeholders = [value.type() for value in inputs]
    pairs = zip(op.plain(*placeholders), cotangents)
    known = {out: by for out, by in pairs if isinstance(by, pt.TensorVariable)}
    gradients = grad(None, placeholders, known_grads=known, disconnected_inputs="ignore")
    return graph_replace(gradients, dict(zip(placeholders, inputs)), strict=False)


class ScoreLogp(Fused):
    """The Op that gives each value's log-density."""

    kernel = kernels.log_density

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return [plain_log_density(*inputs)]

    def backwards(self) -> Fused:
        """Return the Op that gives this one's derivatives."""
        return ScorePullback()

    def infer_shape(self, *arguments: Sequence[ArrayShape]) -> list[ArrayShape]:
        return [arguments[-1][0]]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        by_values, *by_tables = self.backwards()(*inputs, cotangents[0].astype("float64"))
        return [by_values, grad_undefined(self, 1, inputs[1]), *by_tables]


class ScorePullback(Fused):
    """The Op that gives the derivatives of `ScoreLogp`."""

    kernel = kernels.pull_back

    def forwards(self) -> Fused:
        """Return the Op whose derivatives this one gives."""
        return ScoreLogp()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[k].type() for k in (0, 2, 3, 4)])

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        by_values, _, *by_tables = _plain_pull_back(self.forwards(), inputs[:5], inputs[5:])
        return [by_values, *by_tables]

    def infer_shape(self, *arguments: Sequence[ArrayShape]) -> list[ArrayShape]:
        return [arguments[-1][k] for k in (0, 2, 3, 4)]


class NormalScore(ScoreLogp):
    """The Op that gives each value's normal score, for the CDF."""

    kernel = kernels.normal_score

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return [plain_score(*inputs)[0]]

    def backwards(self) -> Fused:
        return NormalScorePullback()


class NormalScorePullback(ScorePullback):
    """The Op that gives the derivatives of `NormalScore`."""

    kernel = kernels.pull_back_score

    def forwards(self) -> Fused:
        return NormalScore()


class DefaultTables(Fused):
    """The Op that gives the default pyramid's knots, slopes and scores, from its effects."""

    kernel = prior_kernels.tables

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [_TABLE() for _ in range(3)])

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return prior.plain_tables(*inputs)

    def infer_shape(self, *arguments: Sequence[ArrayShape]) -> list[ArrayShape]:
        return [_TABLE.shape] * 3

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        zeros = pt.zeros(_TABLE.shape, "float64")
        known = [by if isinstance(by, pt.TensorVariable) else zeros for by in cotangents]
        return [TablesPullback()(*inputs, *known), grad_undefined(self, 1, inputs[1])]


class TablesPullback(Fused):
    """The Op that gives the derivative of `DefaultTables`."""

    kernel = prior_kernels.pull_back

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return _plain_pull_back(DefaultTables(), inputs[:2], inputs[2:])[:1]

    def infer_shape(self, *arguments: Sequence[ArrayShape]) -> list[ArrayShape]:
        return [arguments[-1][0]]


@register_funcify_default_op_cache_key(Fused)
def _in_numba(op: Fused, **_: object) -> tuple[Callable[..., object], int]:
    """Return the Op as a Numba function for PyTensor, and the key of its cache."""
    function = type(op).kernel

    def call(*inputs: Array) -> object:
        return function(*inputs)

    return numba_njit(call), source_version(__name__)


@node_rewriter([Fused])
def _to_plain_graph(_: object, node: Apply) -> list[Tensor]:
    """Replace a fused Op by its plain graph, which JAX can compile."""
    plain = node.op.plain(*node.inputs)
    return [pt.specify_shape(new, old.type.shape) for new, old in zip(plain, node.outputs)]


optdb.register("pyramid_normal_in_jax", in2out(_to_plain_graph), "jax", position=0.05)
