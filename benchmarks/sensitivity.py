"""How coverage and the interval score move when a tuned constant changes by a third.

Each constant is tried on the kind of fit that it enters. Scores are over those at its own value.
`--only` takes any others of `constants`, which are tried on groups and curves.
"""

import censoring
import far_quantiles
import feature_pairs
import mixed_coverage
import mixed_populations
import numpy as np
import pandas as pd
import populations
import tails
from common import SHORT, arguments, few, in_parallel, show, summarised

import pymc_quantile as pq
from pymc_quantile.common import constants

FACTORS = 2 / 3, 4 / 3


def with_effects(numbers):
    """Return the coverage and the score on populations with groups or a curve."""
    names = "delay", "earnings", "hits", "wealth_curve", "smog_curve", "race_curve"
    table = summarised(
        pd.DataFrame(mixed_coverage.mixed_population(n, numbers) for n in names).set_index("name")
    )
    return table.filter(like="cover").mean(), np.sqrt(table.filter(like="score").prod())


def censored(numbers):
    """Return the coverage and the score on censored populations."""
    scores = [censoring.ours(name, numbers) for name in list(populations.POPULATIONS)[::2]]
    logs = np.mean([np.log(score["interval_score"]).mean() for score in scores])
    return np.mean([score["coverage"].mean() for score in scores]), np.exp(logs)


def in_time(numbers):
    """Return the coverage and the score on rows in time."""
    scores = []
    for replicate in range(numbers.start, numbers.start + 10 * len(numbers)):
        rows, formula, options = feature_pairs.simulate({"time"}, np.random.default_rng(replicate))
        fit = pq.fit_regression(formula, rows, random_seed=replicate, **options, **SHORT)
        scores.append(mixed_populations.scores(np.array([0, 1]), fit.coefficients(0.5).values[0]))
    return np.mean(scores, axis=(0, 2, 3))


def far_out(numbers):
    """Return the coverage and the score of far quantiles, in samples of 500 from eight tails."""
    names = list(tails.TAILS)[:8]
    numbers = range(numbers.start, numbers.start + 4 * len(numbers))
    table = pd.DataFrame(far_quantiles.real_tail(name, 500, numbers) for name in names)
    coverage = table.filter(regex="^covers").mean(axis=None)
    return coverage, np.exp(np.log(table.filter(like="score")).mean(axis=None))


_OF_EFFECTS = (
    "POOLING_WINDOW POOLING_EVIDENCE POOLING_BIAS POOLING_OVERFIT LEVEL_NUGGET SPARSITY_WINDOW "
    "BORROWED_ROWS GROUP_SD_POWER SMOOTH_SD_POWER ROUGH_SD_POWER TURN_SD GROUP_EVIDENCE"
)
STUDIES = {
    **dict.fromkeys(_OF_EFFECTS.split(), with_effects),
    "DONORS": censored,
    "NEIGHBOURHOOD": censored,
    "UNSEEN_DEPENDENCE": in_time,
    **dict.fromkeys(
        ("TAIL_VALUES", "TAIL_SHAPE", "TAIL_SHAPE_SD", "TAIL_WEIGHT", "TAIL_TRIMMED"), far_out
    ),
}


def run(study, name, factor, numbers):
    """Return a study's result with one constant multiplied by `factor`."""
    chosen = getattr(constants, name)
    setattr(constants, name, factor * chosen)
    try:
        coverage, score = study(numbers)
    finally:
        setattr(constants, name, chosen)
    return {
        "study": study.__name__,
        "name": name,
        "factor": factor,
        "covers": coverage,
        "score": score,
    }


if __name__ == "__main__":
    options = arguments(__doc__, 10)
    names = few(options.only or STUDIES)
    studies = {name: STUDIES.get(name, with_effects) for name in names}
    jobs = [(study, name, factor) for name, study in studies.items() for factor in FACTORS]
    jobs += [(study, name, 1) for study, name in {s: n for n, s in studies.items()}.items()]
    table = in_parallel(run, [(*job, options.numbers) for job in jobs])
    chosen = table[table["factor"] == 1].set_index("study").loc[table["study"]]
    table["covers"] -= chosen["covers"].to_numpy()
    table["score"] /= chosen["score"].to_numpy()
    table = table[table["factor"] != 1].round({"factor": 2})
    show(
        "The change of coverage, and the score",
        table.pivot(index="name", columns="factor", values=["covers", "score"]),
    )
