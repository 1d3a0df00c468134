"""The modules' paths in earlier releases, which their pickles and some programs still name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


def _under(old: str, new: str, names: str) -> dict[str, str]:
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
    **_under("core.", "regression.joint.", "curve_draws curve_prior curves"),
    **_under("models.", "one_sample.", "elicitation large_sample priors"),
    "results.labels": "reporting.labels",
    "results.storage": "interop.storage",
    **_under("sampling.", "step.", "adaptation evaluator interweaving pyramids reading sampler"),
    "core.design": "legacy.first_release",
    "regression.data.first_release": "legacy.first_release",
    "moved": "legacy.paths",
    "regression.reach": "regression.answers",
    "regression.mixed.conditional": "regression.robust.with_effects",
    "distributions.regression": "regression.joint.distribution",
    "distributions.regression_op": "regression.joint.op",
    "distributions.regression_rv": "regression.joint.rv",
    "distributions.weights": "distributions.splits",
    "models.quantiles": "one_sample.fit",
    "models.regression": "regression.fit",
    "plots.bands": "reporting.bands",
    "plots.distribution": "results.plots",
    "plots.regression": "regression.plots",
    "results.conditional": "regression.joint.conditional",
    "results.loading": "loading",
    "results.regression": "regression.result",
    "sampling.step": "step.method",
}


class _Alias:
    """Makes an old path a second name of today's module."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.removeprefix("pymc_quantile.")):
            sys.modules[module.__name__] = importlib.import_module(f"pymc_quantile.{new}")


def find_spec(name: str) -> ModuleSpec | None:
    """For an old module, or an old folder that held some."""
    path = name.removeprefix("pymc_quantile.")
    is_folder = any(old.startswith(f"{path}.") for old in MOVED)
    if path in MOVED or is_folder:
        return ModuleSpec(name, _Alias(), is_package=is_folder)  # type: ignore[arg-type]
    return None
