"""Put Bambi's default priors on the response's scale, as it does for a Gaussian family.

For other families its defaults suit a response with mean zero and sd one. A slope's is then
Normal(0, 2.5 / sd(x)). The intercept's variance is 2.5^2, plus mean(x)^2 times that of each slope.
"""

from typing import Any

import numpy as np

from pymc_quantile.common.types import Array

_WIDTH = 2.5
_MOST_SUBSETS = 4096


def scale_defaults(parameter: Any, y: Array) -> None:
    """Scale the priors of this parameter's terms that are marked as defaults, and unmark them."""
    for term in parameter.terms.values():
        if not getattr(getattr(term, "prior", None), "auto_scale", False):
            continue
        term.prior.auto_scale = False
        widened = _holder_of_sd(term.prior)
        widened.update(sigma=widened.args["sigma"] * y.std())
        if term is parameter.intercept_term:
            term.prior.update(mu=y.mean())


def mark_defaults(parameter: Any, given: dict[str, Any]) -> None:
    """Mark the default priors again. Bambi's `set_priors`, which was `given` these, unmarks all.

    A prior is a default if that call did not set it, and it has the very numbers of one.
    """
    priors = given["priors"] or {}
    named = {*priors, *priors.get(parameter.name, ())}
    named |= {kind for kind in ("common", "group_specific") if given[kind] is not None}
    slopes = parameter.common_terms
    for name, term in slopes.items():
        is_default = _has_sd(term.prior, [_WIDTH / term.data.std(axis=0)])
        term.prior.auto_scale = is_default and not {name, "common"} & named
    intercept_sds = _intercept_sds(list(slopes.values()))
    if (intercept := parameter.intercept_term) is not None:
        is_default = _has_sd(intercept.prior, intercept_sds)
        intercept.prior.auto_scale = is_default and intercept.name not in named
    for name, term in parameter.group_specific_terms.items():
        sds = intercept_sds if term.kind == "intercept" else [_WIDTH / term.predictor.std(axis=0)]
        is_default = _has_sd(term.prior, sds)
        term.prior.auto_scale = is_default and not {name, "group_specific"} & named


def _holder_of_sd(prior: Any) -> Any:
    """Return the prior whose `sigma` is a number: this one, or for groups that of their sd."""
    inner = prior.args.get("sigma")
    return inner if hasattr(inner, "args") else prior


def _has_sd(prior: Any, sds: list[Array]) -> bool:
    """Return whether this is a normal prior about zero, whose scale is one of these `sds`."""
    holder = _holder_of_sd(prior)
    is_normal = prior.name == "Normal" and holder.name in ("Normal", "HalfNormal")
    given = holder.args.get("sigma"), prior.args.get("mu", np.zeros(()))
    if not is_normal or not all(isinstance(value, np.ndarray) for value in given):
        return False
    return not given[1].any() and any(np.allclose(given[0], sd, 1e-12, 0) for sd in sds)


def _intercept_sds(slopes: list[Any]) -> list[Array]:
    """Return the sds that a default intercept may have. It counts the slopes that began as such."""
    variances = np.array([_WIDTH**2])
    for term in slopes:
        added = np.sum((_WIDTH * term.data.mean(axis=0) / term.data.std(axis=0)) ** 2)
        may_lack = not term.prior.auto_scale and len(variances) < _MOST_SUBSETS
        variances = np.append(variances + added, variances if may_lack else [])
    return list(np.sqrt(variances))
