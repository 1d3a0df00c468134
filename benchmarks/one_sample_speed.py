"""`fit_quantiles` with its summary beside SciPy's bootstrap, and a whole first script."""

import numpy as np
import pandas as pd
from common import arguments, compare_scripts, few, show, timed
from scipy import stats

import pymc_quantile as pq

LEVELS = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
SCRIPTS = {
    "importing pandas and scipy.stats": "import pandas, scipy.stats",
    "fit_quantiles": """
import pymc_quantile as pq
print(pq.fit_quantiles(pq.datasets.engel()["income"]).summary())
""",
}


def ours(y):
    """Return our summary of seven quantiles."""
    return pq.fit_quantiles(y, random_seed=0).summary(LEVELS)


def scipys(y):
    """Return SciPy's bootstrap of the same quantiles."""

    def quantiles(values, axis):
        return np.quantile(values, LEVELS, axis=axis)

    return stats.bootstrap([y], quantiles, n_resamples=4000, method="percentile", batch=500)


if __name__ == "__main__":
    arguments(__doc__, 1)
    rows = {}
    for n in few((100, 1000, 10**4)):
        y = np.random.default_rng(n).lognormal(size=n)
        seconds, theirs = (min(timed(fit, y)[1] for _ in range(3)) for fit in (ours, scipys))
        rows[n] = {"seconds": seconds, "over SciPy's": seconds / theirs}
    show("Seven quantiles from 4,000 draws", pd.DataFrame(rows).T)
    compare_scripts(SCRIPTS)
