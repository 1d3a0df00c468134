"""The modules' paths in the first release, which its pickles and some programs still name."""

import importlib
import sys
from types import ModuleType


def _under(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}{name}": f"{new}{name}" for name in names.split()}


MOVED = {
    **_under("", "common.", "compat"),
    **_under("core.", "common.", "checks jit sample types"),
    **_under("core.", "pyramid.", "counts draws empirical families integrals interpolation tree"),
    **_under("core.", "regression.data.", "formula frames scaling"),
    **_under("core.", "regression.joint.", "curve_draws curve_prior curves"),
    **_under("models.", "one_sample.", "elicitation large_sample priors"),
    **_under("results.", "common.", "labels storage"),
    **_under("sampling.", "step.", "adaptation evaluator interweaving pyramids reading sampler"),
    "core.design": "regression.data.first_release",
    "distributions.regression": "regression.joint.distribution",
    "distributions.regression_op": "regression.joint.op",
    "distributions.regression_rv": "regression.joint.rv",
    "distributions.weights": "distributions.splits",
    "models.quantiles": "one_sample.fit",
    "models.regression": "regression.fit",
    "plots.bands": "common.bands",
    "plots.distribution": "results.plots",
    "plots.regression": "regression.plots",
    "results.conditional": "regression.joint.conditional",
    "results.loading": "loading",
    "results.regression": "regression.result",
    "sampling.step": "step.method",
}


def register() -> None:
    """Make each old path a second name of today's module."""
    for old, new in MOVED.items():
        parent, _, name = f"pymc_quantile.{old}".rpartition(".")
        if parent not in sys.modules:
            sys.modules[parent] = ModuleType(parent)
            setattr(sys.modules["pymc_quantile"], parent.rpartition(".")[2], sys.modules[parent])
        module = sys.modules[f"{parent}.{name}"] = importlib.import_module(f"pymc_quantile.{new}")
        setattr(sys.modules[parent], name, module)
