"""Two real data sets, each in one call: `./run demo`."""

import pymc_quantile as pq

if __name__ == "__main__":
    print("Old Faithful: minutes between eruptions. The first run also compiles the samplers.")
    waiting = pq.fit_quantiles(pq.datasets.old_faithful()["waiting"], random_seed=1)
    print(waiting, waiting.summary().round(2), sep="\n\n")

    print("\nEngel's households: food expenditure against income")
    engel = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    print(engel, engel.summary([0.1, 0.5, 0.9]).round(3), sep="\n\n")
