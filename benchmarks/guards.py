"""How often the guards against far values fire, on real samples as they are and once spoiled."""

import warnings
from unittest import mock

import numpy as np
import populations
import tails
from common import SHORT, arguments, has_warned, in_parallel, run_sections, show

import pymc_quantile as pq
from pymc_quantile.pyramids.maths import pareto
from pymc_quantile.samples.sample import SortedSample

ROWS = 500
CODE = 1000  # times the covariate's sd, beyond its largest value
CODED_ROWS = {"as it is": 0, "one code": 1, "2% codes": 10}
TERMS = "x1 + w", "s(x1) + w", "s(x1, increasing=True) + w", "te(x1, w)", "shrink(x1 + w)"


def coded(name, replicate):
    """Return the share of the kinds of term that warn of a far value, for each number of codes."""
    rows = populations.sample(name, ROWS, replicate)
    rows["w"] = np.random.default_rng([38, replicate]).normal(size=ROWS)
    far = rows["x1"].max() + CODE * rows["x1"].std()
    shares = {}
    for case, count in CODED_ROWS.items():
        spoiled = rows.assign(x1=rows["x1"].mask(rows.index < count, far))
        with warnings.catch_warnings(record=True, action="always") as caught:
            for terms in TERMS:
                pq.fit_regression(f"y ~ {terms}", spoiled, random_seed=replicate, **SHORT)
        shares[case] = sum(has_warned([w], "decide its slope") for w in caught) / len(TERMS)
    return {"name": name, **shares}


def far_covariates(numbers):
    """Print how often a fit warns of a far value in a covariate."""
    jobs = [(name, number) for name in populations.POPULATIONS for number in numbers]
    table = in_parallel(coded, jobs).groupby("name").mean()
    table.loc["ALL"] = table.mean()
    show("The share of fits that warn of a far value", table)


def acts(guard, y, rng):
    """Return whether one of the Pareto tail's guards changes anything for this sample."""
    original = getattr(pareto, guard)
    changes = []

    def watched(*given):
        result = original(*given)
        changes.append(not any(np.array_equal(result, argument) for argument in given))
        return result

    with mock.patch.object(pareto, guard, watched):
        pareto.fit_pareto(SortedSample(y, None).bins(), 1.0, 3, rng)
    return any(changes)


def guarded(name, replicate):
    """Return which guards act on a sample from a real tail, and on its spoiled copies."""
    rng = np.random.default_rng([38, replicate])
    y = tails.sample(name, ROWS, replicate)
    distance = y.max() - np.median(y)
    second_mode = y.max() + distance * rng.normal(5, 0.25, ROWS // 50)
    return {
        "second mode, as it is": acts("_past_any_gap", y, rng),
        "second mode, planted": acts("_past_any_gap", np.append(y, second_mode), rng),
        "outlier, as it is": acts("_without_outliers", y, rng),
        "outlier, planted": acts("_without_outliers", np.append(y, y.max() + 100 * distance), rng),
    }


def far_responses(numbers):
    """Print how often a tail's fit finds a second mode, or an outlier."""
    jobs = [(name, number) for name in tails.TAILS for number in numbers]
    show("The share of samples in which a guard acts", in_parallel(guarded, jobs).mean())


if __name__ == "__main__":
    run_sections(arguments(__doc__, 10), far_covariates, far_responses)
