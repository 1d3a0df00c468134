"""The modules' paths in earlier releases, which their pickles and some programs still name.

Each entry is one move. A path that has moved several times is followed from move to move.
"""

import importlib
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

_PACKAGE = "pymc_quantile"
_ROOT = Path(__file__).parents[1]


def _under(old: str, new: str, names: str) -> dict[str, str]:
    """Return the moves of the modules with these `names` from one folder to another."""
    return {f"{old}{name}": f"{new}{name}" for name in names.split()}


_FORMULAS = (
    "algebra code contrasts design evaluation factors formula frames smooths tokens transforms "
    "vocabulary"
)
_TABLES = "disguises index missing preparation reader scaling training"

MOVED = {
    "compat": "interop.compat",
    "core.jit": "numerics.jit",
    "core.sample": "samples.sample",
    **_under("core.", "common.", "checks types"),
    **_under("common.", "numerics.", "check_loss hypotheses jit matrices score_test workers"),
    **_under("common.", "samples.", "rounding sample seeds"),
    **_under("common.", "interop.", "compat inference_data internals storage"),
    **_under("common.", "reporting.", "bands display labels"),
    **_under("core.", "pyramid.", "counts draws empirical families integrals interpolation tree"),
    **_under("core.", "regression.formulas.", "formula frames"),
    **_under("core.", "regression.tables.", "scaling"),
    "common.calibration": "results.calibration",
    **_under("common.", "designs.", "dependence partitioned sampling schemes size units"),
    **_under("regression.data.", "regression.formulas.", _FORMULAS),
    **_under("regression.data.", "regression.laws.", "labelling law new_groups"),
    **_under("regression.data.", "regression.tables.", _TABLES),
    **_under("regression.robust.", "regression.engine.", "grid normal pooling"),
    **_under("regression.robust.", "regression.exact.", "bootstrap simplex"),
    "regression.robust.exact": "regression.exact.planes",
    "regression.exact.planes": "regression.exact.solutions",
    "regression.engine.heaps": "regression.engine.end_masses",
    "regression.engine.modes": "regression.engine.level_basis",
    "regression.engine.planes": "regression.engine.plain_terms",
    "regression.engine.rates": "regression.engine.dispersions",
    "regression.engine.visibility": "regression.engine.identification",
    "regression.laws.sight": "regression.laws.censoring_limits",
    "regression.robust.heaps": "regression.robust.point_masses",
    "regression.robust.support": "regression.robust.effective_sizes",
    "regression.robust.surface": "regression.robust.process",
    "regression.joint.curve_walk": "regression.joint.curve_search",
    "regression.calibrated.rows": "regression.calibrated.scored_rows",
    **_under("core.", "regression.joint.", "curve_draws curve_prior curves"),
    **_under("models.", "one_sample.", "elicitation large_sample priors"),
    "results.labels": "reporting.labels",
    "results.storage": "interop.storage",
    **_under("sampling.", "step.", "adaptation evaluator interweaving pyramids reading sampler"),
    "core.design": "legacy.first_release",
    "regression.data.first_release": "legacy.first_release",
    "moved": "legacy.paths",
    "regression.reach": "regression.result",
    "regression.questions": "regression.result",
    "regression.terms": "regression.result",
    "regression.adequacy": "regression.checks.adequacy",
    "regression.derived": "regression.robust_trace",
    "regression.fit_check": "regression.checks.joint_fit",
    "regression.pointwise": "regression.answers.pointwise",
    "regression.report": "regression.running",
    "regression.scoring": "regression.comparison",
    "regression.mixed.conditional": "regression.robust.with_effects",
    "distributions.regression": "regression.joint.distribution",
    "distributions.regression_op": "regression.joint.op",
    "distributions.regression_rv": "regression.joint.rv",
    "distributions.weights": "distributions.splits",
    "models.quantiles": "one_sample.fit",
    "models.regression": "regression.fit",
    "plots.bands": "reporting.bands",
    "plots.distribution": "results.plots",
    "plots.regression": "regression.plots.quantiles",
    "pyramids.one_sample.unit_sample": "pyramids.one_sample.preparation",
    "results.answers": "results.posterior",
    "results.conditional": "regression.joint.conditional",
    "results.loading": "loading",
    "results.regression": "regression.result",
    "sampling.step": "step.method",
}
MOVED_FOLDERS = {
    "calibrated": "regression.calibrated",
    "pyramid": "pyramids.maths",
    **_under("", "pyramids.", "distributions normal_centred one_sample results step"),
}
RENAMED = {
    "regression.robust.process": {"Surface": "QuantileProcess"},
    "regression.calibrated.scored_rows": {"Rows": "ScoredRows"},
}
"""The classes that pickles ask a moved module for by an earlier name, with today's."""


def current_path(path: str) -> str:
    """Return today's dotted path of a module, given any earlier one."""
    if path in MOVED:
        return current_path(MOVED[path])
    folder, _, name = path.partition(".")
    if name and folder in MOVED_FOLDERS:
        return current_path(f"{MOVED_FOLDERS[folder]}.{name}")
    return path


def find_spec(name: str) -> ModuleSpec | None:
    """Return how to import an old module or an old folder, or None if `name` is neither."""
    path = name.removeprefix(f"{_PACKAGE}.")
    is_folder = path in MOVED_FOLDERS or any(old.startswith(f"{path}.") for old in MOVED)
    is_module = _ROOT.joinpath(*current_path(path).split(".")).with_suffix(".py").is_file()
    if is_folder or is_module:
        return ModuleSpec(name, _Alias(), is_package=is_folder)  # type: ignore[arg-type]
    return None


class _Alias:
    """A loader that makes an old path a second name of today's module."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix(f"{_PACKAGE}.")
        if current_path(path) == path:
            vars(module)["__getattr__"] = partial(_member, module.__name__)
        else:
            moved = importlib.import_module(f"{_PACKAGE}.{current_path(path)}")
            for old, new in RENAMED.get(current_path(path), {}).items():
                setattr(moved, old, getattr(moved, new))
            sys.modules[module.__name__] = moved


def _member(folder: str, name: str) -> ModuleType:
    """Return a module of an old folder that is asked for as an attribute."""
    if find_spec(f"{folder}.{name}") is None:
        raise AttributeError(f"module {folder!r} has no attribute {name!r}")
    return importlib.import_module(f"{folder}.{name}")
