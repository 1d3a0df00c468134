"""Open a saved result."""

import os

import numpy as np

from pymc_quantile.common import storage
from pymc_quantile.regression.result import QuantileRegression
from pymc_quantile.results.posterior import QuantilePosterior


def load(path: str | os.PathLike[str]) -> QuantilePosterior | QuantileRegression:
    """Open what `.save(path)` wrote, under either PyMC series. No code in the file is run.

    Examples
    --------
    >>> pq.fit_regression("foodexp ~ income", pq.datasets.engel()).save("engel.nc")
    >>> pq.load("engel.nc").terms
    ['Intercept', 'income']
    """
    record = storage.read(path)
    try:
        with np.errstate(all="ignore"):
            if record.kind == "QuantileRegression":
                return QuantileRegression._restore(record)
            return QuantilePosterior._restore(record)
    except Exception as error:  # Damage can take any form, and trip any library.
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged: {problem}. Copy or save it again.") from error
