"""What each of the robust fit's corrections earns, by switching it off on real samples.

Each is tried on the kind of fit that it enters, with the same samples on and off. `--only` takes
the corrections' names.
"""

from typing import NamedTuple
from unittest.mock import patch

import correction_studies as studies
import mixed_populations
import numpy as np
import pandas as pd
from common import arguments, in_parallel, show

from pymc_quantile.common import constants
from pymc_quantile.regression.engine import corrections, dispersions, unit_sums


class Switch(NamedTuple):
    """The `neutral` values of some names in a `module`, and the `study` that tries them."""

    study: object
    module: object
    neutral: dict


def _no_moves(effects, component):
    """Stand in for `uncertain_variances`."""
    layout = effects.systems[component].layout
    return np.zeros((1, layout.terms + layout.size))


def _common_density(penalised, number, _):
    """Stand in for `own_densities`."""
    places = penalised.problem.layout.groupings[number].places
    return np.tile(np.eye(len(penalised.effects.systems)), (*places.shape, 1, 1))


def _independent(layout, _, sums, *__):
    """Stand in for `design_effects`."""
    return np.ones((len(sums.scores), layout.size))


def _without(name, study, neutral):
    """Return the entry of `SWITCHES` for a function of `corrections`."""
    return {name: Switch(study, corrections, {name: neutral})}


_FLAT_PRIORS = {f"{kind}_SD_POWER": 0.01 for kind in ("GROUP", "SMOOTH", "ROUGH")}
SWITCHES = {
    "pooling": Switch(studies.few_rows, constants, {"POOLING_EVIDENCE": 0}),
    "pooling_bias": Switch(studies.many_rows, constants, {"POOLING_BIAS": 0}),
    "pooling_overfit": Switch(studies.few_rows, constants, {"POOLING_OVERFIT": 0}),
    **_without("unidentified_rows", studies.censored, lambda moves, _: moves[None][:0]),
    **_without("cluster_leverage", studies.small_panel, np.ones_like),
    **_without("students_t", studies.small_panel, lambda _, count, __: np.ones(count)),
    "redrawn_effects": Switch(studies.small_panel, unit_sums, {"redrawn_effects": lambda *_: 0}),
    "cluster_excess": Switch(studies.panel, constants, {"GROUP_EVIDENCE": np.inf}),
    **_without(
        "profile_hessian", studies.placebo, lambda fit, *_: np.eye(len(fit.level_basis.levels))
    ),
    **_without("own_densities", studies.shapes, _common_density),
    **_without("uncertain_variances", studies.fitted, _no_moves),
    **_without("uncertain_sds", studies.spread_of_groups, lambda sds, n, _: np.ones((n, len(sds)))),
    **_without("clustered_groups", studies.school_groups, lambda *_: 1.0),
    **_without(
        "residual_freedom", studies.school_curve, lambda fit: np.ones(fit.problem.layout.shared)
    ),
    "design_effects": Switch(studies.school_curve, dispersions, {"design_effects": _independent}),
    "sd_priors": Switch(studies.fitted, constants, _FLAT_PRIORS),
    "heavy_tails": Switch(studies.far_group, constants, {"FAR_GROUP": 1e12}),
}


def replicates(study, name, numbers):
    """Return a study's coverage on one data set, and the mean log of its interval scores."""
    draws, truths = zip(*(study(name, replicate) for replicate in numbers))
    truth = np.mean(draws, axis=(0, 1)) if truths[0] is None else np.asarray(truths[0])
    covered, score = np.mean([mixed_populations.scores(truth, each) for each in draws], axis=0)
    return {"covers": covered.mean(), "log score": np.log(score).mean()}


def scores(study, name, correction, numbers):
    """Return the result of `replicates` without this correction, or with all if it is ""."""
    keys = {"study": study.__name__, "correction": correction}
    if not correction:
        return keys | replicates(study, name, numbers)
    with patch.multiple(SWITCHES[correction].module, **SWITCHES[correction].neutral):
        return keys | replicates(study, name, numbers)


def table_of(names, numbers):
    """Return each correction's coverage with and without it, and the score without over with."""
    pairs = [(SWITCHES[name].study, name) for name in names]
    pairs += [(study, "") for study in dict(pairs)]
    jobs = []
    for study, correction in pairs:
        data, times = studies.DATA[study]
        more_numbers = range(numbers.start, numbers.start + times * len(numbers))
        jobs += [(study, name, correction, more_numbers) for name in data]
    means = in_parallel(scores, jobs).groupby(["correction", "study"], sort=False).mean()
    without = means.drop(index="")
    whole = means.loc[""].loc[without.index.get_level_values("study")].set_index(without.index)
    score = np.exp(without["log score"] - whole["log score"])
    return pd.DataFrame({"covers": whole["covers"], "without": without["covers"], "score": score})


if __name__ == "__main__":
    options = arguments(__doc__, 10)
    title = "Coverage with and without each correction, and the interval score without over with"
    show(title, table_of(options.only or SWITCHES, options.numbers))
