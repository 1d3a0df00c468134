"""Choose the method of a regression, and say why. Only what changes the model has a say."""

import inspect

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Options
from pymc_quantile.designs import combinations
from pymc_quantile.regression.tables.preparation import Prepared
from pymc_quantile.regression.tables.reader import RowOptions

_KNOWN_OPTIONS = {*checks.INDEPENDENT_OPTIONS, "target_accept", "nuts", "idata_kwargs"}


def sampler_options(given: Options) -> Options:
    """Return the options for the sampler. A mistyped one is refused before any work is done."""
    options = dict(given)
    options.pop("compute_convergence_checks", None)  # Our own checks always run.
    if others := set(options) - _KNOWN_OPTIONS:
        import pymc as pm

        if unknown := others - set(inspect.signature(pm.sample).parameters):
            raise TypeError(f"fit_regression got {sorted(unknown)}, which pm.sample does not take.")
    return options


def choose(method: str, slopes: str, options: RowOptions, prepared: Prepared) -> tuple[str, str]:
    """Return the method and the reason for it, given what each alone can do."""
    needs_joint = _needs_joint(slopes, prepared)
    needs_robust = _needs_robust(options, prepared)
    if needs_joint and needs_robust:
        raise ValueError(
            f"Only the robust method can take {needs_robust}, and only the joint model can take "
            f"{needs_joint}. Drop one of the two."
        )
    needed = "joint" if needs_joint else "robust"
    need = needs_joint or needs_robust
    if method == "auto":
        return needed, f"the only one for {need}" if need else "the default"
    if need and method != needed:
        raise ValueError(f'method="{method}" cannot take {need}. Use method="{needed}".')
    return method, "as asked"


def _needs_robust(options: RowOptions, prepared: Prepared) -> str | None:
    """Return the first feature of the call that the joint model cannot take, if any."""
    training = prepared.training
    design = training.design
    features = combinations.features_of(options.sampling, is_on_dask=training.whole is not None)
    if not design.intercept:
        features.append("a formula without an intercept")
    if any(terms != ["1"] for terms in design.varying.values()):
        features.append("varying slopes")
    for smooth in design.smooths:
        features.append("`shrink`" if smooth.function == "shrink" else "a curve")
    if design.fixed:
        features.append("`fe`")
    conflict = combinations.conflict([*features, combinations.JOINT])
    return conflict[1] if conflict else None


def _needs_joint(slopes: str, prepared: Prepared) -> str | None:
    """Return the first feature of the call that the robust method cannot take, if any.

    It warns of any grouping whose effects are not identified.
    """
    training = prepared.training
    features = []
    if slopes == "constant":
        features.append('slopes="constant"')
    if prepared.given_resolution > constants.COARSE_ROUNDING * training.scaling.spread:
        features.append("a coarse `resolution`")
    for name, groups in training.design.factors.items():
        if not 1 < len(groups) < training.size.rows:
            fault = "one group" if len(groups) == 1 else "one row in each group"
            features.append(f"`{name}`, which has {fault}")
            checks.warn(
                f"`{name}` has {fault}, so its effects are not identified, and the fit is slow and "
                "rests on their prior. Drop it from the formula."
            )
    return features[0] if features else None
