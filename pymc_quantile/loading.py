"""Open a saved result."""

import os

from pymc_quantile.common import storage
from pymc_quantile.regression.result import QuantileRegression
from pymc_quantile.results.posterior import QuantilePosterior


def load(path: str | os.PathLike[str]) -> QuantilePosterior | QuantileRegression:
    """Open what `.save(path)` wrote, under either PyMC series. No code in the file is run."""
    try:
        record = storage.read(path)
        if record.kind == "QuantileRegression":
            return QuantileRegression._restore(record)
        return QuantilePosterior._restore(record)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing. Copy or save it again.") from None
