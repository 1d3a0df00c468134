"""A quantile pyramid in a PyMC model, and a regression in one call: `./run demo`."""

import pymc as pm

import pymc_quantile as pq

if __name__ == "__main__":
    print("Old Faithful: minutes between eruptions.")
    waiting = pq.datasets.old_faithful()["waiting"]
    with pm.Model():
        q = pq.QuantilePyramid("q", depth=4, concentration="robust")
        pq.SubstituteLikelihood("y", q, base=pm.Normal.dist(70, 15), resolution=1, observed=waiting)
        fit = pq.posterior(pm.sample(cores=1, random_seed=1), "y")
    print(fit, fit.summary([0.1, 0.5, 0.99]).round(2), sep="\n\n")

    print("\nEngel's households: food expenditure against income")
    engel = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    print(engel, engel.summary([0.1, 0.5, 0.9]).round(3), sep="\n\n")
