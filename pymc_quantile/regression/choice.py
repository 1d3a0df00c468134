"""Which method runs, and why. Only what changes the model has a say."""

import inspect
from typing import Any

from pymc_quantile.common import checks
from pymc_quantile.designs import combinations
from pymc_quantile.regression.tables.preparation import COARSE_ROUNDING, Prepared
from pymc_quantile.regression.tables.reader import RowOptions


def sampler_options(given: dict[str, Any]) -> dict[str, Any]:
    """Refuse a mistyped option before any work is done."""
    options = {
        k: v for k, v in given.items() if k != "compute_convergence_checks"
    }  # Ours always run.
    if others := set(options) - {
        *checks.INDEPENDENT_OPTIONS,
        "target_accept",
        "nuts",
        "idata_kwargs",
    }:
        import pymc as pm

        if unknown := others - set(inspect.signature(pm.sample).parameters):
            raise TypeError(f"fit_regression got {sorted(unknown)}, which pm.sample does not take.")
    return options


def choose(method: str, slopes: str, options: RowOptions, prepared: Prepared) -> tuple[str, str]:
    """Return the method and the reason for it, given what each alone can do."""
    training = prepared.training
    design = training.design
    features = combinations.features_of(options.sampling, is_on_dask=training.whole is not None)
    features += ["a formula without an intercept"] * (not design.intercept)
    features += ["varying slopes"] * any(terms != ["1"] for terms in design.varying.values())
    features += [
        "`shrink`" if smooth.function == "shrink" else "a curve" for smooth in design.smooths
    ]
    features += ["`fe`"] * bool(design.fixed)
    is_coarse = prepared.given_resolution > COARSE_ROUNDING * training.scaling.spread
    needs_joint = ['slopes="constant"'] * (slopes == "constant")
    needs_joint += ["a coarse `resolution`"] * bool(is_coarse)
    for name, known in design.factors.items():
        if not 1 < len(known) < training.size.rows:
            fault = "one group" if len(known) == 1 else "one row in each group"
            needs_joint.append(f"`{name}`, which has {fault}")
            checks.warn(
                f"`{name}` has {fault}, so the rows cannot tell its effects from the rest, and "
                "the fit is slow and rests on their prior. Drop it from the formula."
            )
    conflict = combinations.conflict([*features, combinations.JOINT])
    if needs_joint and conflict:
        raise ValueError(
            f"Only the robust method can take {conflict[1]}, and only the joint model can take "
            f"{needs_joint[0]}. Drop one of the two."
        )
    needed = "robust"
    need = conflict and conflict[1]
    if needs_joint:
        needed = "joint"
        need = needs_joint[0]
    if method == "auto":
        return needed, f"the only one for {need}" if need else "the default"
    if need and method != needed:
        raise ValueError(f'method="{method}" cannot take {need}. Use method="{needed}".')
    return method, "as asked"
