"""The kernels as Ops, and the plain graph that stands in for them under JAX."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import grad, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_quantile.common.compat import Pullback
from pymc_quantile.common.types import Tensor
from pymc_quantile.distributions.ops import source_version
from pymc_quantile.normal_centred import kernels
from pymc_quantile.pyramid import scores


def plain_score(t: Tensor, pyramid_index: Tensor, knots: Tensor, slopes: Tensor, at: Tensor) -> Any:
    """S(t) and log dS/dt, where `at` holds the knots' scores."""
    index = (t[..., None] > knots[:, 1:-1][pyramid_index]).sum(axis=-1)
    return scores.score_of(pt, t, scores.cell_at(knots, slopes, at, pyramid_index, index))


def plain_log_density(*inputs: Tensor) -> Tensor:
    """`kernels.log_density` as a graph."""
    score, log_rate = plain_score(*inputs)
    return log_rate - (score**2 + np.log(2 * np.pi)) / 2


def _plain_pull_back(*inputs: Tensor) -> list[Tensor]:
    own = [value.type() for value in inputs]
    gradients = grad((plain_log_density(*own[:5]) * own[5]).sum(), [own[0], *own[2:5]])
    return graph_replace(gradients, dict(zip(own, inputs)))


class ScoreLogp(Pullback, Op):
    """`kernels.log_density`."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = kernels.log_density(*map(np.ascontiguousarray, inputs))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def pullback(self, inputs: list[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        by_values, *by_tables = ScorePullback()(*inputs, cotangents[0].astype("float64"))
        return [by_values, grad_undefined(self, 1, inputs[1]), *by_tables]


class ScorePullback(Pullback, Op):
    """`kernels.pull_back`. Second derivatives come from the plain graph."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[k].type() for k in (0, 2, 3, 4)])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        for output, result in zip(outputs, kernels.pull_back(*map(np.ascontiguousarray, inputs))):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][k] for k in (0, 2, 3, 4)]

    def pullback(self, inputs: list[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        own = [value.type() for value in inputs]
        pairs = zip(_plain_pull_back(*own), cotangents)
        known = {out: by for out, by in pairs if isinstance(by, pt.TensorVariable)}
        gradients = grad(None, own, known_grads=known, disconnected_inputs="ignore")
        return graph_replace(gradients, dict(zip(own, inputs)), strict=False)


@register_funcify_default_op_cache_key(ScoreLogp)
@register_funcify_default_op_cache_key(ScorePullback)
def _in_numba(op: Op, **_: Any) -> tuple[Any, int]:
    function = kernels.log_density if isinstance(op, ScoreLogp) else kernels.pull_back

    def call(*inputs: Any) -> Any:
        return function(*inputs)

    return numba_njit(call), source_version(kernels)


@node_rewriter([ScoreLogp, ScorePullback])
def _to_plain_graph(_: Any, node: Apply) -> list[Tensor]:
    is_logp = isinstance(node.op, ScoreLogp)
    plain = [plain_log_density(*node.inputs)] if is_logp else _plain_pull_back(*node.inputs)
    return [pt.specify_shape(new, old.type.shape) for new, old in zip(plain, node.outputs)]


optdb.register("pyramid_normal_in_jax", in2out(_to_plain_graph), "jax", position=0.05)
