"""Which method runs, and why. Only what changes the model has a say."""

import inspect
from typing import Any

from pymc_quantile.common import checks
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
    """The method and the reason for it, given what each alone can do."""
    training, design = prepared.training, prepared.training.design
    is_censored, given = training.sides.any(), options.sampling.given
    if design.factors and given:
        raise ValueError(
            f"Varying effects cannot be combined with `{given[0]}`. To predict for the groups, "
            "drop it. For the population's coefficients, drop the groups' term and pass them as "
            "`clusters`."
        )
    joint = {
        'slopes="constant"': slopes == "constant",
        "`censored` rows with groups or curves": is_censored and design.is_mixed,
        "a grouping with one group, or with one row in each": any(
            not 1 < len(known) < training.size.rows for known in design.factors.values()
        ),
        "a coarse `resolution`": prepared.given_resolution
        > COARSE_ROUNDING * training.scaling.spread,
    }
    robust = {f"`{name}`": True for name in given} | {
        "a Dask DataFrame": training.whole is not None,
        "a formula without an intercept": not design.intercept,
        "varying slopes": any(terms != ["1"] for terms in design.varying.values()),
        "a curve s(...), for which bs(...) can stand": bool(design.curves),
    }
    only_joint, only_robust = ([k for k, v in own.items() if v] for own in (joint, robust))
    if only_joint and only_robust:
        raise ValueError(
            f"Only the robust method can take {only_robust[0]}, and only the joint model can take "
            f"{only_joint[0]}. Drop one of the two."
        )
    needed, needs = ("joint", only_joint) if only_joint else ("robust", only_robust)
    if method == "auto":
        return (
            needed,
            f"the only one for {needs[0].partition(', for')[0]}" if needs else "the default",
        )
    if needs and method != needed:
        raise ValueError(f'method="{method}" cannot take {needs[0]}. Use method="{needed}".')
    return method, "as asked"
