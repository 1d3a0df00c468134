"""Sample copula pyramids under a count likelihood."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from scipy import special

from pymc_quantile.common.types import Array, Tensor
from pymc_quantile.distributions.copula import CopulaKnots
from pymc_quantile.distributions.graphs import current_shape, depends_on, fixed_value
from pymc_quantile.pyramid.tree import pad
from pymc_quantile.step.adaptation import BlockWalk
from pymc_quantile.step.evaluator import Evaluator, Point
from pymc_quantile.step.gaussian import Gaussian, GaussianProbe, times
from pymc_quantile.step.latent_moves import NORMAL_RANGE, Layer, logits_of, move_normals
from pymc_quantile.step.ownership import is_claimed
from pymc_quantile.step.reading import CountTerm, Observations, model_terms, read_counts
from pymc_quantile.step.tables import build_tables, flatten, tree_arrays

_SWEEPS = 2


def find_copulas(
    model: pm.Model, variables: list[Tensor], point: Point, options: dict[str, Any]
) -> list["CopulaSampler"]:
    """A sampler for each copula that has fixed concentrations and one normal a driver entry."""
    by_copula: dict[Tensor, list[CountTerm]] = {}
    for count in read_counts(model):
        if count.knots.owner and isinstance(count.knots.owner.op, CopulaKnots):
            by_copula.setdefault(count.knots, []).append(count)
    samplers = []
    for knots, counts in by_copula.items():
        shapes = [fixed_value(shape) for shape in knots.owner.inputs[1:]]
        size = np.prod(current_shape(knots))  # type: ignore[arg-type]
        (normals,) = model.replace_rvs_by_values(knots.owner.inputs[:1])
        drivers = [
            v for v in variables if depends_on([normals], [v]) and point[v.name].size == size
        ]
        if not drivers or any(shape is None or shape.ndim != 1 for shape in shapes):
            continue
        if depends_on([tensor for count in counts for tensor in count.tensors], drivers[:1]):
            continue
        try:
            sampler = CopulaSampler(model, counts, normals, shapes, drivers[0], point, options)
        except (NullTypeGradError, NotImplementedError):
            continue
        if sampler.probe(point) is not None:
            samplers.append(sampler)
    return samplers


class CopulaSampler:
    """Moves the driver of the normals, and the parameters of their dependence."""

    def __init__(
        self,
        model: pm.Model,
        counts: list[CountTerm],
        normals: Tensor,
        shapes: list[Any],
        driver: Tensor,
        point: Point,
        options: dict[str, Any],
    ) -> None:
        self.name, self.tree = driver.name, counts[0].knots.owner.op.tree
        terms = model_terms(model)
        observed = [rv for count in counts for rv in count.variables]
        prior = pt.sum(
            [t for rv, t in terms.items() if rv not in observed and depends_on([t], [driver])]
        )
        probed = [normals.ravel(), pytensor.grad(prior, driver).ravel()]
        evaluator = Evaluator(probed, model, options)
        self.probe = GaussianProbe(evaluator, [evaluator.slot(t) for t in probed], self.name, point)
        self._logp = Evaluator([pt.sum(list(terms.values()))], model, options)
        samples = [(count.substitute, sample) for count in counts for sample in count.samples]
        self._data = Evaluator(
            [column for _, sample in samples for column in sample], model, options
        )
        self._slots = [[self._data.slot(column) for column in sample] for _, sample in samples]
        self._is_substitute = [kind for kind, _ in samples]

        grid = np.linspace(-NORMAL_RANGE, NORMAL_RANGE, 1025)
        alpha, beta = (shape[:, None] for shape in shapes)
        fraction = special.betaincinv(alpha, beta, special.ndtr(grid))
        remainder = special.betaincinv(beta, alpha, special.ndtr(-grid))
        self._logits = np.where(grid < 0, special.logit(fraction), -special.logit(remainder))

        hyper = [
            v for v in model.continuous_value_vars if v is not driver and v.name in evaluator.names
        ]
        hyper = [v for v in hyper if not is_claimed(model.values_to_rvs[v])]
        self.variables = [driver, *hyper]
        # The data fix the first generations and say little of the last. So each walk holds the
        # normals down to some generation, and holds the white noise behind those below it.
        oldest = self.tree.generation[self.probe.normal_index % self.tree.size].min(axis=1)
        cuts = [0, *np.unique(oldest)] if hyper else []
        self.walks = [(BlockWalk(hyper, point), oldest > cut) for cut in cuts]
        self.reset()

    def reset(self) -> None:
        """Forget all tuning."""
        blocks, members = self.probe.normal_index.shape
        self._scales = np.full((blocks, members + 1), 0.5)
        self._layer: Layer | None = None
        self._turn = 0
        for walk, _ in self.walks:
            walk.reset()

    def _current_layer(self, point: Point) -> Layer:
        if self._data.refresh() or self._data.names or self._layer is None:
            values = self._data(point)
            samples = [flatten(Observations(*(values[s] for s in at))) for at in self._slots]
            count = self.probe.normal_index.size // self.tree.size
            parts = [
                table.ravel()
                for own in build_tables(samples, self._is_substitute, count)
                for table in own
            ]
            offsets = np.cumsum([0, *map(len, parts)])
            index = np.ascontiguousarray(self.probe.normal_index)
            self._layer = Layer(
                *tree_arrays(self.tree), np.concatenate(parts), offsets, self._logits, index
            )
        return self._layer

    def _with_normals(self, point: Point, law: Gaussian, normals: Array) -> Point:
        driver = np.empty_like(point[self.name], order="C")
        driver.flat[self.probe.driver_index] = law.driver(normals)
        return point | {self.name: driver}

    def normals(self, point: Point, law: Gaussian) -> Array:
        """The normals at a point, by block."""
        return law.normals(point[self.name].ravel()[self.probe.driver_index])

    def run(
        self, point: Point, rounds: int, gain: float, rng: np.random.Generator
    ) -> tuple[Point, float]:
        """The point after these rounds, and the acceptance rate of the moves on the normals."""
        law, current, accepted = self.probe(point), float(self._logp(point)[0]), 0
        if law is None:
            return point, 0.0
        layer = self._current_layer(point)
        for _ in range(rounds):
            normals = self.normals(point, law)
            expected = move_normals(
                layer,
                _states(layer, self.tree, normals),
                normals,
                law.mean,
                *law.precision_axes_and_sds,
                self._scales,
                _SWEEPS,
                gain,
                rng,
            )
            trial = self._with_normals(point, law, normals)
            proposed = float(self._logp(trial)[0])
            if -rng.standard_exponential() < proposed - current - expected:
                point, current, accepted = trial, proposed, accepted + 1
            if self.walks:
                point, law, current = self._move_dependence(point, law, current, gain > 0, rng)
        return point, accepted / rounds

    def _move_dependence(
        self, point: Point, law: Gaussian, current: float, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, Gaussian, float]:
        self._turn += 1
        walk, whitened = self.walks[self._turn % len(self.walks)]
        trial = walk.propose(point, rng)
        new_law = self.probe(trial)
        if new_law is None:
            walk.decide(-np.inf, tune, rng)
            return point, law, current
        normals = self.normals(point, law)
        carried = new_law.mean + times(new_law.root, times(law.whiten, normals - law.mean))
        trial = self._with_normals(trial, new_law, np.where(whitened[:, None], carried, normals))
        jacobian = _log_volume(new_law, whitened) - _log_volume(law, whitened)
        proposed = float(self._logp(trial)[0])
        if walk.decide(proposed - current + jacobian, tune, rng):
            return trial, new_law, proposed
        return point, law, current


def _log_volume(law: Gaussian, whitened: Array) -> float:
    """log |d driver / d what is held|."""
    return np.linalg.slogdet(law.root[whitened])[1].sum() - np.linalg.slogdet(law.slope)[1].sum()


def _states(layer: Layer, tree: Any, normals: Array) -> Array:
    logits = logits_of(layer, normals)
    states = np.zeros((len(logits), 4, tree.size + 2))
    states[:, 0] = pad(tree.knots(logits))
    return states
