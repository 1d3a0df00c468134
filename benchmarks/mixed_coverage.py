"""Plain terms beside groups or a curve, on real populations and real panels.

Methods are chosen on every other population, starting with the first. The others are held out.
"""

import flexible_populations as flexible
import mixed_populations as mixed
import numpy as np
import panels
from common import SHORT, arguments, in_parallel, run_sections, show_halves

import pymc_quantile as pq


def mixed_population(name, numbers):
    """Return the coverage and scores of one population's slopes and fitted values."""
    truth = mixed.reference(name)
    points = mixed.points(name)
    scores = {"slopes": [], "fitted": []}
    for replicate in numbers:
        rows = mixed.sample(name, replicate)
        fit = pq.fit_regression(mixed.formula(rows), rows, random_seed=replicate, **SHORT)
        slopes = fit.coefficients(mixed.LEVELS).sel(term=mixed.terms(rows)).values[0]
        fitted = fit.quantile(mixed.LEVELS, points).values[0].swapaxes(1, 2)
        scores["slopes"].append(mixed.scores(np.array(truth["slopes"]), slopes))
        scores["fitted"].append(mixed.scores(np.array(truth["fitted"]), fitted))
    slopes, fitted = (np.mean(values, axis=0) for values in scores.values())
    ratios = slopes[1] / truth["qgam"]["slopes"], fitted[1].mean(axis=1) / truth["qgam"]["fitted"]
    return {
        "name": name,
        "slopes cover": slopes[0].mean(),
        "slopes score": np.exp(np.log(ratios[0]).mean()),
        "fitted cover": fitted[0].mean(),
        "fitted score": np.exp(np.log(ratios[1]).mean()),
    }


def covariates(numbers):
    """Print the results for groups or a curve beside covariates."""
    table = in_parallel(mixed_population, [(name, numbers) for name in mixed.POPULATIONS])
    show_halves("Groups or a curve beside covariates; scores are over qgam's", table)


def flexible_population(name, numbers):
    """Return the coverage and scores of one population's groups or curve."""
    bounds = []
    for replicate in numbers:
        formula, rows, points, _ = flexible.table(name, 0.5, replicate)
        fit = pq.fit_regression(formula, rows, random_seed=replicate, **SHORT)
        draws = fit.quantile([0.5, 0.9], points)[0]
        bounds.append([draws.mean("draw"), *draws.quantile([0.05, 0.95], "draw")])
    result = {"name": name}
    for k, level in enumerate((0.5, 0.9)):
        truth = flexible.table(name, level, 0)[-1]
        ours = flexible.scores(truth, *np.swapaxes(bounds, 0, 1)[..., k])
        theirs = flexible.reference(name)[str(level)]
        result[f"cover at {level}"] = ours["coverage"]
        result[f"score at {level}"] = ours["interval_score"] / theirs["interval_score"]
    return result


def alone(numbers):
    """Print the results for groups or a curve alone."""
    names = [*flexible.GROUPS, *flexible.CURVES]
    table = in_parallel(flexible_population, [(name, numbers) for name in names])
    show_halves("Groups or a curve alone; scores are over qgam's", table)


def shaped_population(name, numbers):
    """Return the coverage of each group's octiles, and their score over that with no pooling."""
    scores = []
    for replicate in numbers:
        rows, truth = flexible.shaped_sample(name, replicate)
        fit = pq.fit_regression("y ~ (1 | g)", rows, random_seed=replicate, **SHORT)
        pooled = fit.quantile(flexible.OCTILES, {"g": range(len(truth))}).values[0]
        values = rows["y"].to_numpy().reshape(len(truth), -1)
        resampled = np.random.default_rng(replicate).choice(values, (200, values.shape[1]), axis=1)
        alone = np.quantile(resampled, flexible.OCTILES, axis=-1).T
        scores.append([mixed.scores(truth, draws) for draws in (pooled, alone)])
    pooled, alone = np.mean(scores, axis=(0, 3, 4))
    return {"name": name, "cover": pooled[0], "score": pooled[1] / alone[1]}


def own_shapes(numbers):
    """Print the results for groups with enough rows to have shapes of their own."""
    numbers = numbers[: max(len(numbers) // 3, 1)]
    table = in_parallel(shaped_population, [(name, numbers) for name in flexible.SHAPED_GROUPS])
    show_halves("Groups of 60; scores are over those of each group's own bootstrap", table)


def panel(name, numbers):
    """Return the slopes' coverage in one real panel, with and without `clusters`."""
    result = {"name": name}
    for label, clusters in (("cover", None), ("cover, with clusters", "g")):
        draws = []
        for replicate in numbers:
            rows = panels.sample(name, replicate)
            formula = "y ~ x1 + x2 + (1 | g)"
            fit = pq.fit_regression(
                formula, rows, clusters=clusters, random_seed=replicate, **SHORT
            )
            draws.append(fit.coefficients(mixed.LEVELS).sel(term=["x1", "x2"]).values[0])
        result[label] = panels.coverage(np.array(draws)).mean()
    return result


def real_panels(numbers):
    """Print the results on real panels."""
    numbers = range(numbers.start, numbers.start + 2 * len(numbers))
    table = in_parallel(panel, [(name, numbers) for name in panels.PANELS])
    show_halves("Slopes in samples of 80 groups from real panels", table)


if __name__ == "__main__":
    run_sections(arguments(__doc__, 30), covariates, alone, own_shapes, real_panels)
