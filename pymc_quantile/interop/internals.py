"""The places where no public interface does what we need. `tests/interop` watches each of them.

`numerics.jit` has one more, for Numba.
"""

import contextlib
import importlib
import inspect
import multiprocessing
import sys
import threading
from collections.abc import Iterator
from types import FrameType, ModuleType
from typing import Any

import pymc as pm
import pytensor
from pymc.model.core import BlockModelAccess

from pymc_quantile.common.checks import warn
from pymc_quantile.interop.tensors import Tensor

_SETTINGS_LOCK = threading.RLock()
_HOMES = {  # of the functions that we look for on the call stack
    "assign_step_methods": "pymc.sampling.mcmc",
    "compute_log_density": "pymc.stats.log_density",
    "_get_log_likelihood": "pymc.sampling.jax",
    "mixture_logprob": "pymc.distributions.mixture",
    "rv_op": "pymc.distributions.custom",
    "sample": "pymc.sampling.mcmc",
    "sample_jax_nuts": "pymc.sampling.jax",
    "sample_posterior_predictive": "pymc.sampling.forward",
    "str_for_dist": "pymc.printing",
    "transformed_conditional_logp": "pymc.logprob.basic",
}


def borrowed(path: str, feature: str) -> Any:
    """Import a name that its library does not promise to keep, or say which `feature` is lost."""
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        library = importlib.import_module(path.split(".")[0])
        raise ImportError(
            f"{feature} needs {path}, which {library.__name__} {library.__version__} lacks. "
            "Install an earlier version, or upgrade pymc-quantile."
        ) from error


def _exists(name: str) -> bool:
    """Return whether PyMC has this function. One for JAX counts until its module is imported."""
    home = sys.modules.get(_HOMES[name])
    if home is None and _HOMES[name].endswith(".jax"):
        return True
    if _defines(home, name):
        return True
    loaded = sys.modules.copy().items()
    return any(_defines(module, name) for path, module in loaded if path.startswith("pymc."))


def _defines(module: ModuleType | None, name: str) -> bool:
    """Return whether a module has a function that runs under this name, or `rv_op` as a method."""
    holder = getattr(module, "_CustomSymbolicDist", None) if name == "rv_op" else module
    function = vars(holder).get(name) if holder else None
    code = getattr(inspect.unwrap(function), "__code__", None) if function else None
    return getattr(code, "co_name", None) == name


def _caller(name: str) -> FrameType | None:
    """Return the frame in which this function of PyMC's is running, or None.

    It is found by its name alone, so that it may move between PyMC's modules. If PyMC no longer
    has it, the refusals that rest on it would stop in silence, so that gets a warning.
    """
    if not _exists(name):
        warn(
            f"PyMC {pm.__version__} has no function `{name}`, by which pymc-quantile tells what is "
            "being computed. It may now return numbers that it should refuse, such as a "
            "meaningless log-likelihood. Install an earlier PyMC, or upgrade pymc-quantile."
        )
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == name and frame.f_globals["__name__"].startswith("pymc."):
            break
        frame = frame.f_back
    return frame


def computing_log_likelihood() -> bool:
    """Return whether `pm.compute_log_likelihood`, or its like for JAX, is the caller.

    It asks for the very logp that a sampler does, with no argument or hook to tell them apart. A
    likelihood with no pointwise terms would then give LOO a plausible, meaningless number.
    """
    return bool(_caller("compute_log_density") or _caller("_get_log_likelihood"))


def scoring_a_model() -> bool:
    """Return whether a model's own logp is being built, and not `pm.logp` of a single variable.

    Only then is a value sure to be the data as `pm.observe` and `pm.set_data` have left them.
    """
    return _caller("transformed_conditional_logp") is not None


def sampling() -> bool:
    """Return whether `pm.sample`, or one of PyMC's JAX samplers, is the caller."""
    return bool(_caller("sample") or _caller("sample_jax_nuts"))


def predicting() -> bool:
    """Return whether `pm.sample_posterior_predictive` is the caller.

    It draws just as the prior predictive does, so nothing else tells the two apart.
    """
    return _caller("sample_posterior_predictive") is not None


def inside_mixture() -> bool:
    """Return whether a mixture is asking for the logp of one of its components."""
    return _caller("mixture_logprob") is not None


def printing() -> bool:
    """Return whether PyMC is printing a model, and not rebuilding one of its variables."""
    return _caller("str_for_dist") is not None


def inside_custom_dist() -> bool:
    """Return whether the `dist` function of a `pm.CustomDist` is running, which hides the model."""
    context = pm.Model.get_context(error_if_none=False, allow_block_model_access=True)
    return isinstance(context, BlockModelAccess)


def behind_placeholder(tensor: Tensor) -> Tensor:
    """Return the parameter of a `pm.CustomDist` that this tensor stands for, or the tensor."""
    frame = _caller("rv_op") if inside_custom_dist() else None
    names = frame.f_locals if frame else {}
    pairs = zip(names.get("dummy_dist_params", ()), names.get("dist_params", ()))
    return dict(pairs).get(tensor, tensor)


def enclosing_model() -> pm.Model | None:
    """Return the model of the enclosing `with` block, or None if there is none or it is hidden."""
    return None if inside_custom_dist() else pm.Model.get_context(error_if_none=False)


def model_being_assigned() -> pm.Model | None:
    """Return the model that a step's `competence` is being asked about.

    PyMC passes one variable alone, outside any model context. A mark on the variable would not do,
    as `pm.do` and the other model transforms make new variables without it.
    """
    frame = _caller("assign_step_methods")
    return frame.f_locals["model"] if frame else pm.Model.get_context(error_if_none=False)


@contextlib.contextmanager
def without_initial_values(model: pm.Model) -> Iterator[dict[Tensor, object]]:
    """Hide a model's initial values, since PyMC refuses to copy a model that has any."""
    given = model.rvs_to_initial_values
    model.rvs_to_initial_values = dict.fromkeys(given)
    try:
        yield {rv: value for rv, value in given.items() if value is not None}
    finally:
        model.rvs_to_initial_values = given


def sums_of_trees(model: pm.Model) -> list[list[object]]:
    """Return, for each BART variable, the list on its Op's class in which it keeps its trees."""
    return [rv.owner.op.all_trees for rv in model.free_RVs if hasattr(rv.owner.op, "all_trees")]


def with_own_trees(rv: Tensor) -> Tensor:
    """Return a BART variable like this one, whose Op has a new, empty list of trees."""
    kind = type(rv.owner.op)
    subclass = type(kind.__name__, (kind,), {"all_trees": multiprocessing.Manager().list()})
    return subclass().make_node(*rv.owner.inputs).outputs[rv.index]


@contextlib.contextmanager
def forgetting_trees(model: pm.Model) -> Iterator[None]:
    """On leaving, remove the trees that the model's BART variables grew meanwhile.

    Every copy of a model shares those lists, so a pilot's trees would enter its predictions.
    """
    lengths = [(trees, len(trees)) for trees in sums_of_trees(model)]
    try:
        yield
    finally:
        for trees, length in lengths:
            del trees[length:]


@contextlib.contextmanager
def interpreted() -> Iterator[None]:
    """Let `pm.sample` run its graphs without compiling them, and in double precision.

    Its `compile_kwargs` do not reach the graphs for the initial point and the trace, which take
    longer to compile than a whole fit takes. PyTensor's settings are shared by all threads, so
    those take turns.
    """
    with _SETTINGS_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", floatX="float64"):
        yield
