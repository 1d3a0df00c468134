"""The PyMC step method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_quantile.common.checks import require_choice, warn
from pymc_quantile.common.types import Array, Options, Seed
from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.level_labels import pyramid_labels
from pymc_quantile.pyramids.step import adaptation
from pymc_quantile.pyramids.step.batch import POOL_PERIOD
from pymc_quantile.pyramids.step.evaluator import ModelPoint
from pymc_quantile.pyramids.step.latent import find_copulas
from pymc_quantile.pyramids.step.ownership import is_in_hierarchy, is_pyramid, owned_variables
from pymc_quantile.pyramids.step.sampler import TALLIED, Sampler, State
from pymc_quantile.pyramids.step.sweeps import KNOT_MOVES
from pymc_quantile.pyramids.step.watch import Snapshot, Watch

MOVES = (*KNOT_MOVES, "interweave", "group")
_RATE_STATS = tuple(f"accept_{move}" for move in TALLIED)
_LARGE_BLOCK = 100  # A random walk needs about as many steps a draw as it has parameters.
_MANY_ALONE = 10  # pyramids, whose draws then take about a tenth of a second
_MOST_KNOT_ROUNDS = 8192  # knots times rounds in a draw, which then takes about 10 ms


@dataclass(kw_only=True)
class PyramidStepState(StepMethodState):
    """All that the next draws of a `PyramidStep` depend on, besides the point."""

    tune: bool
    rounds: int
    _tuned_draws: int
    _rounds_run: int
    _window: list[Array]
    _parts: list[Options]


class PyramidStep(BlockedStep):
    """Metropolis-Hastings for pyramids, and for the other parameters of a count likelihood.

    `pm.sample()` picks it by itself. Each draw runs several rounds of the moves; their number is
    chosen while tuning, so that successive draws are nearly independent, and then frozen.

    Parameters
    ----------
    vars : list of variables, optional
        By default, every pyramid and every continuous variable that a count likelihood uses.
    moves : sequence of str, optional
        Any of "coordinate" (the paper's sweep), "subtree", "relocate", "pool", "interweave" and
        "group", which moves all groups' own parameters side by side. By default all of them; those
        that are seldom accepted are dropped while tuning.
    rounds : int, optional
        A fixed number of rounds a draw.
    compiled : bool, default True
        False scores the likelihoods by the model's own log-density. It is far slower, and gives
        the same posterior.

    Notes
    -----
    The sampler stats are `rounds`, the overall `accept_rate`, and `accept_<move>` for each move,
    which is NaN in a draw that did not use it. `conflict` is by how many standard errors the count
    of values below a knot strays most from its level. The step warns if that is beyond chance.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pq.SubstituteLikelihood("y", pq.QuantilePyramid("q", 2), observed=[0.2, 0.6, 0.7])
    ...     step = pq.PyramidStep(moves=["coordinate"])  # for pm.sample(step=step)
    """

    name = "pyramid"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "rounds": (np.int64, []),
        "accept_rate": (np.float64, []),
        "conflict": (np.float64, []),
        **{stat: (np.float64, []) for stat in _RATE_STATS},
    }
    _state_class = PyramidStepState

    def __new__(cls, vars: Sequence[Tensor] | None = None, **kwargs: Any) -> Self:
        if vars is None:
            model = pm.modelcontext(kwargs.get("model"))
            vars = owned_variables(model)
        return super().__new__(cls, vars, **kwargs)

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        moves: Sequence[str] | None = None,
        rounds: int | None = None,
        compiled: bool = True,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: ModelPoint | None = None,
        compile_kwargs: Options | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if vars is None:
            vars = owned_variables(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        if discrete := [value.name for value in self.vars if value in model.discrete_value_vars]:
            raise ValueError(
                f"`vars` holds discrete variables {discrete}. Leave them to pm.sample."
            )
        if rounds is not None and rounds < 1:
            raise ValueError(f"`rounds` must be at least 1, not {rounds}.")
        moves = _check_moves(moves)
        point = model.initial_point(0) if initial_point is None else initial_point
        options = compile_kwargs or {}

        self._copulas = find_copulas(model, self.vars, point, options) if compiled else []
        taken = [variable for copula in self._copulas for variable in copula.variables]
        remaining = [variable for variable in self.vars if variable not in taken]
        self._sampler = Sampler(model, remaining, point, moves, compiled, options)
        _warn_if_slow(self._sampler, compiled)
        knots = sum(batch.count * batch.shape[-1] for batch in self._sampler.batches)
        least = 24 if self._sampler.is_hierarchy else 32
        most = int(np.clip(_MOST_KNOT_ROUNDS // max(knots, 1), least, 128))
        if self._copulas or not self.is_compiled:  # Their rounds cost several times more.
            most = 32 if self.is_compiled else 16
        self._round_limits = (POOL_PERIOD if "pool" in moves else 2, most)
        self._fixed_rounds = rounds
        self._tuning_rounds = rounds or (2 if self._sampler.is_hierarchy else self._round_limits[0])
        names = [rv.name for rv in model.free_RVs if is_pyramid(rv)]
        self._watch = Watch({name: pyramid_labels(model, name) for name in names})
        self.rng = get_random_generator(rng)
        self.tune = True
        self.rounds = self._tuning_rounds
        self._tuned_draws = 0
        self._rounds_run = 0
        self._window: list[Array] = []  # the tuning draws, from which the rounds are chosen
        # A draw of no rounds compiles the kernels here, and not in each chain's own process.
        with np.errstate(all="ignore"):
            self._sampler.draw(point, 0, 0, 0.0, self.rng)

    @property
    def is_compiled(self) -> bool:
        """Whether every term that the pyramids enter runs on the compiled path."""
        return self._sampler.is_compiled

    @property
    def _parts(self) -> list[Options]:
        """What each part of the step has learned, for PyMC's `sampling_state`."""
        return [part.learned for part in self._learners]

    @_parts.setter
    def _parts(self, states: list[Options]) -> None:
        for part, state in zip(self._learners, states, strict=True):
            part.learned = state

    @property
    def _learners(self) -> list[Any]:
        """The parts that learn while a chain runs."""
        return [self._sampler, *self._sampler.batches, *self._copulas, self._watch]

    def reset_tuning(self) -> None:
        """Forget all tuning. PyMC calls this before each chain that shares the step."""
        self.tune = True
        self.rounds = self._tuning_rounds
        self._tuned_draws = 0
        self._rounds_run = 0
        self._window = []
        self._sampler.reset()
        self._watch.reset()
        for copula in self._copulas:
            copula.reset()

    def step(self, point: ModelPoint) -> tuple[ModelPoint, list[dict[str, float]]]:
        """Return the next draw after this point, and its sampler stats."""
        gain = 0.5 / np.sqrt(1 + self._tuned_draws) if self.tune else 0.0
        first = self._rounds_run
        self._rounds_run += self.rounds
        with np.errstate(all="ignore"):
            copula_acceptances = []
            for copula in self._copulas:
                point, acceptance = copula.run(point, self.rounds, gain, self.rng)
                copula_acceptances.append(acceptance)
            point, state = self._sampler.draw(point, first, self._rounds_run, gain, self.rng)

            tally = self._sampler.tally(state)
            tally[:, TALLIED.index("copula")] = sum(copula_acceptances), len(copula_acceptances)
            accepted, tried = tally
            stats = dict(zip(_RATE_STATS, accepted / tried))
            stats["accept_rate"] = accepted.sum() / tried.sum()
            stats["rounds"] = self.rounds
            stats["conflict"] = np.nan if self.tune else self._watch.look(self._snapshots(state))
            if self.tune:
                self._learn(point, state)
        return point, [stats]

    def _snapshots(self, state: State) -> list[Snapshot]:
        """Return the present knots of every batch of pyramids, for the check on the prior."""
        pairs = zip(self._sampler.batches, state.batches)
        of_pyramids = [pyramid.snapshot(batch) for pyramid, batch in pairs]
        return of_pyramids + [copula.snapshot() for copula in self._copulas]

    def _learn(self, point: ModelPoint, state: State) -> None:
        """Keep a tuning draw, and retune the moves at the end of each window."""
        self._tuned_draws += 1
        self._sampler.record(state)
        knots = [batch.name for batch in self._sampler.batches]
        columns = [point[value.name] for value in self.vars if value.name not in knots]
        self._window.append(np.concatenate([np.zeros(0), *columns], axis=None))
        if adaptation.is_window_end(self._tuned_draws):
            self._sampler.retune()

    def stop_tuning(self) -> None:
        """Freeze the moves, and choose the rounds from how fast the last tuning draws mixed."""
        batches = self._sampler.batches
        efforts = np.ones(sum(batch.count for batch in batches))
        if self.tune and self._fixed_rounds is None and len(self._window) >= 30:
            self.rounds, efforts = self._effort_needed()
        for batch in batches if self.tune else []:
            batch.end_tuning(efforts[batch.first : batch.first + batch.count])
        self.tune = False
        self._window = []

    def _effort_needed(self) -> tuple[int, Array]:
        """Return the rounds and each pyramid's effort that would make draws nearly independent."""
        start = len(self._window) // 3
        of_parameters = adaptation.thinning_needed(np.array(self._window[start:]))
        pyramids = [draws for batch in self._sampler.batches for draws in batch.tuning_draws()]
        of_pyramids = np.array([adaptation.thinning_needed(draws[start:]) for draws in pyramids])
        if self._sampler.is_hierarchy:
            limits = self._round_limits
            return adaptation.effort_in_hierarchy(self.rounds, of_parameters, of_pyramids, limits)
        needed = self.rounds * of_pyramids.max(initial=of_parameters)
        return round(float(np.clip(needed, *self._round_limits))), np.ones(len(pyramids))

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        """Return IDEAL in a hierarchy, and wherever a count likelihood leaves no gradient."""
        model = internals.model_being_assigned()
        if model is None:
            is_ours = is_pyramid(var) and not has_grad
        else:
            is_ours = is_in_hierarchy(model, var) if has_grad else var in owned_variables(model)
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(
        n_chains: int = 1,
    ) -> tuple[list[TextColumn], dict[str, Sequence[float]]]:
        """Return the columns of PyMC's progress bar for this step, and their first values."""
        columns = [
            TextColumn("{task.fields[rounds]}", table_column=Column("Rounds", ratio=1)),
            TextColumn(
                "{task.fields[accept_rate]:0.2f}", table_column=Column("Accept Rate", ratio=1)
            ),
        ]
        return columns, {"rounds": [0] * n_chains, "accept_rate": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, float]]]:
        """Return the function that picks those columns' values from a draw's stats."""
        return (lambda stats: {key: stats[key] for key in ("rounds", "accept_rate")},)


def _warn_if_slow(sampler: Sampler, compiled: bool) -> None:
    """Warn of a model whose draws will be slow, with the way to a quicker one."""
    if sampler.shared_count > _LARGE_BLOCK:
        warn(
            f"Over {_LARGE_BLOCK} parameters enter a count likelihood, and a random walk on so "
            "many is slow. Groups' own parameters are quick if their priors are independent, as "
            'under pm.Normal. Otherwise use interpolation="smooth", which NUTS can sample.'
        )
    if compiled and sampler.alone_count > _MANY_ALONE:
        warn(
            f"A term that is not compiled reads {sampler.alone_count} pyramids, as a second "
            "likelihood of their quantiles does. They must then move one at a time, which is slow. "
            'PyramidLikelihood with interpolation="smooth" lets NUTS sample such a model.'
        )


def _check_moves(moves: Sequence[str] | None) -> tuple[str, ...]:
    """Return the user's moves as a tuple, by default all of them, or refuse unknown ones."""
    moves = MOVES if moves is None else (moves,) if isinstance(moves, str) else tuple(moves)
    for move in moves:
        require_choice(move, "moves", MOVES)
    if not set(moves) & set(KNOT_MOVES):
        raise ValueError(f"`moves` must include one that moves the knots: {', '.join(KNOT_MOVES)}.")
    return moves


STEP_METHODS.append(PyramidStep)
