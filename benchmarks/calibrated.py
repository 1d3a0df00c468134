"""pq.calibrate on real populations, beside the plain asymmetric Laplace.

Compiling two models for every sample would take days. So each is compiled once for nutpie from the
package's own graphs, and its own tuning runs between them. `calibrated_models.py` holds that
equal to the public call.
"""

import functools
import json
from pathlib import Path

import flexible_populations as flexible
import mixed_populations as mixed
import numpy as np
import nutpie
import pandas as pd
import populations
import pymc as pm
from common import arguments, few, in_parallel, show, show_halves, summarised
from scipy import interpolate

from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.check_loss import check_loss
from pymc_quantile.regression.calibrated import loss
from pymc_quantile.regression.calibrated.censoring import impute_and_tune
from pymc_quantile.regression.calibrated.scored_rows import ScoredRows
from pymc_quantile.regression.calibrated.tuning import Tuning

LEVELS = (0.1, 0.5, 0.9)
MIXED = "delay", "diamonds", "earnings", "exam", "wage_curve", "price_curve"
QGAM = json.loads(Path(flexible.__file__).with_suffix(".json").read_text())


def saturating(xp, b, x):
    """Return a curve that rises to a plateau, in the last column of x."""
    return (3 + b[0]) * x[:, -1] / (xp.exp(b[1]) + x[:, -1])


@functools.cache
def compiled(kind, level, fixed, penalised, is_curved):
    """Return a compiled model for any number of rows.

    `kind` is "laplace", "pilot" or "calibrated". `level` matters to the first two alone.
    """
    with pm.Model() as model:
        y = pm.Data("y", np.ones(9))
        x = pm.Data("x", np.ones((9, fixed)), shape=(None, fixed))
        b = pm.Normal("b", 0, pm.Data("prior", 5.0), shape=fixed)
        mu = saturating(pm.math, b, x) if is_curved else x @ b
        if penalised:
            z = pm.Data("z", np.ones((9, penalised)))
            mu += z @ (pm.HalfNormal("sd", 2) * pm.Normal("effects", shape=penalised))
        if kind == "laplace":
            pm.AsymmetricLaplace("r", mu=mu, b=1 / pm.HalfNormal("s"), q=level, observed=y)
        elif kind == "pilot":
            weights = pm.Data("w", np.ones(9))
            sides = pm.Data("sides", np.zeros(9))
            pm.Potential("r", loss.pilot_terms(y - mu, np.array(level), weights, sides))
        else:
            shapes = [9] * 4 + [(9, fixed), (fixed, 9)]
            tuning = Tuning(
                *(pm.Data(k, np.ones(shape)) for k, shape in zip(Tuning._fields, shapes))
            )
            residuals = y - loss.adjusted(mu, tuning)
            pm.Potential(
                "r", loss.calibrated_terms(residuals, tuning.level, tuning.rate, tuning.bandwidth)
            )
    return nutpie.compile_pymc_model(model)


def run(kind, level, draws, seed, /, is_curved=False, **data):
    """Return draws (draw, term) of the fixed coefficients and then the penalised ones."""
    sampler = compiled(
        kind, level, data["x"].shape[1], data["z"].shape[1] if "z" in data else 0, is_curved
    )
    loaded = sampler.with_data(**{k: np.array(v, float, order="C") for k, v in data.items()})
    trace = nutpie.sample(loaded, chains=1, tune=200, draws=draws, seed=seed, progress_bar=False)
    posterior = {name: values.values[0] for name, values in trace["posterior"].data_vars.items()}
    effects = (
        posterior["effects"] * posterior["sd"][:, None] if "z" in data else np.zeros((draws, 0))
    )
    return np.hstack([posterior["b"], effects])


def coefficients(
    y, x, z, level, seed, *, plain=False, weights=None, clusters=None, time=None, sides=None, **more
):
    """Return calibrated draws (draw, term) for a standardised response."""
    n = len(y)
    data = {"y": y, "x": x} | ({} if z is None else {"z": z}) | more
    if plain:
        return run("laplace", level, 500, seed, **data)
    weights = np.ones(n) if weights is None else weights / weights.mean()
    sides = np.zeros(n, int) if sides is None else sides
    pilot = run("pilot", level, 200, seed, w=weights, sides=sides, **data)
    mu = pilot @ (x if z is None else np.hstack([x, z])).T
    if more.get("is_curved"):
        mu = np.array([saturating(np, b, x) for b in pilot])
        at = pilot.mean(axis=0)
        x = np.column_stack(
            [saturating(np, at + s, x) - saturating(np, at, x) for s in 1e-6 * np.eye(2)]
        )
    pooled = None if z is None else (pilot - pilot.mean(axis=0))[:, x.shape[1] :] @ z.T
    rows = ScoredRows.of(y, level, Units(np.ones(n), weights, clusters, time=time))
    rate = weights * loss.pilot_tempering(level) / (weights * check_loss(y - mu, level)).mean()
    filled, tuning = impute_and_tune(rows, sides, mu, rate, x, pooled)
    return run("calibrated", None, 500, seed, **data | {"y": filled.y}, **tuning._asdict())


def coefficient_draws(rows, level, seed, **options):
    """Return draws of the coefficients, in the units of a table whose first column is y."""
    y = rows["y"].to_numpy()
    x = rows.assign(y=1.0).to_numpy()
    basis, triangle = np.linalg.qr(x)
    standardised = (y - y.mean()) / y.std(), basis * len(y) ** 0.5
    draws = coefficients(*standardised, None, level, seed, **options) @ np.linalg.inv(triangle).T
    return draws * y.std() * len(y) ** 0.5 + y.mean() * np.eye(x.shape[1])[0]


def bounds(draws):
    """Return the mean and the ends of the 90% interval."""
    return [draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)]


def plain_terms(name, n, level, first, count):
    """Return one population's coverage, and its interval score over the classical one."""
    reference = populations.reference(name)
    position = populations.LEVELS.index(level)
    numbers = range(first, first + (count or reference[str(n)]["replicates"]))
    intervals = [
        bounds(coefficient_draws(populations.sample(name, n, r), level, r)) for r in numbers
    ]
    ours = populations.scores(
        np.array(reference["coefficients"][position]), *np.swapaxes(intervals, 0, 1)
    )
    theirs = {k: np.array(reference[str(n)][k][position]) for k in ours}
    coverage, _, score = populations.beside_classical(ours, theirs)
    return {"name": name, "n": n, "level": level, "coverage": coverage, "score": score}


def curve(name, level, plain, first, count):
    """Return the coverage of one population's groups or curve, and the score over qgam's."""
    intervals = []
    for replicate in range(first, first + (count or 20)):
        y, designs, points, truth = flexible.sample(name, level, replicate)
        draws = coefficients((y - y.mean()) / y.std(), *designs, level, replicate, plain=plain)
        intervals.append(bounds(y.mean() + y.std() * draws @ np.hstack(points).T))
    ours = flexible.scores(truth, *np.swapaxes(intervals, 0, 1))
    score = ours["interval_score"] / QGAM[name][str(level)]["interval_score"]
    kind = "Laplace" if plain else "calibrated"
    return {
        "name": name,
        "level": level,
        "kind": kind,
        "coverage": ours["coverage"],
        "score": score,
    }


def effect_columns(rows, at):
    """Return a term for the plain part, if any, and the penalised columns, at the rows `at`."""
    if "g" in rows:
        return np.zeros((len(at), 0)), np.eye(mixed.GROUPS_KEPT)[at["g"].astype(int)]
    low = rows["t"].min()
    high = rows["t"].max()
    places = ((at["t"].to_numpy() - low) / (high - low)).clip(0, 1)
    splines = interpolate.BSpline.design_matrix(places, np.arange(-3, 21) / 17, 3).toarray()
    penalised = splines @ np.linalg.pinv(np.diff(np.eye(20), 2, axis=0))
    return 2 * places[:, None] - 1, penalised / 10


def with_covariates(name, level, first, count):
    """Return the coverage of the slopes and the fitted values beside groups or a curve."""
    truth = mixed.reference(name)
    position = list(mixed.LEVELS).index(level)
    covered = []
    for replicate in range(first, first + (count or 15)):
        rows = mixed.sample(name, replicate)
        terms = mixed.terms(rows)
        mean = rows.mean()
        sd = rows.std()
        designs = []
        for at in (rows, mixed.points(name)):
            trend, z = effect_columns(rows, at)
            scaled = (at[terms] - mean[terms]) / sd[terms]
            designs.append((np.column_stack([np.ones(len(at)), scaled, trend]), z))
        y = ((rows["y"] - mean["y"]) / sd["y"]).to_numpy()
        draws = sd["y"] * coefficients(y, *designs[0], level, replicate)
        slopes = draws[:, 1 : 1 + len(terms)] / sd[terms].to_numpy()
        fitted = mean["y"] + draws @ np.hstack(designs[1]).T
        pairs = ("slopes", slopes), ("fitted", fitted)
        covered.append([mixed.scores(np.array(truth[k][position]), v)[0].mean() for k, v in pairs])
    slopes, fitted = np.mean(covered, axis=0)
    return {"name": name, "level": level, "slopes cover": slopes, "fitted cover": fitted}


def summary(table, by):
    """Return the mean and the least coverage, and the geometric mean of the scores."""
    groups = table.groupby(by)
    scores = groups["score"].agg(lambda ratios: np.exp(np.log(ratios).mean()))
    return pd.DataFrame(
        {"coverage": groups["coverage"].mean(), "least": groups["coverage"].min(), "score": scores}
    )


if __name__ == "__main__":
    options = arguments(__doc__, 0)
    which = options.first, options.replicates
    if "plain" in (options.only or ["plain"]):
        cells = [(n, level) for level in LEVELS for n in (300, 2000)]
        table = in_parallel(
            plain_terms, [(p, *c, *which) for c in cells for p in few(populations.POPULATIONS)]
        )
        show("Coverage", table.pivot(index="name", columns=["n", "level"], values="coverage"))
        title = "Plain terms; the interval score is over the classical"
        show(title, summary(table, ["n", "level"]))
        by_population = table.groupby(["n", "name"])[["coverage", "score"]].apply(summarised)
        show(f"{title}, and levels are averaged", summary(by_population, "n"))
    if "flexible" in (options.only or ["flexible"]):
        jobs = [
            (p, level, plain, *which)
            for plain in (0, 1)
            for p in few(QGAM)
            for level in few((0.5, 0.9))
        ]
        table = in_parallel(curve, jobs)
        show("Each", table.pivot(index="name", columns=["kind", "level"]))
        show("Groups and curves; the score is over qgam's", summary(table, ["kind", "level"]))
    if "mixed" in (options.only or ["mixed"]):
        table = in_parallel(
            with_covariates, [(p, t, *which) for p in few(MIXED) for t in few((0.5, 0.9))]
        )
        for level, at_level in table.groupby("level"):
            show_halves(f"With covariates, at level {level}", at_level.drop(columns="level"))
