"""Open a saved result of any kind."""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pymc_quantile.interop import storage

if TYPE_CHECKING:
    from pymc_quantile.pyramids.results.grouped import GroupedQuantiles
    from pymc_quantile.pyramids.results.posterior import QuantilePosterior
    from pymc_quantile.regression.result import QuantileRegression

Result: TypeAlias = "QuantilePosterior | QuantileRegression | GroupedQuantiles"


def load(path: str | os.PathLike[str]) -> Result:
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
            return _restore(record, is_trusted=False)
    except Exception as error:  # Damage can take any form, and trip any library.
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged: {problem}. Copy or save it again.") from error


def _restore(record: storage.Record, *, is_trusted: bool) -> Result:
    """Return the result in a record. Each kind's code is imported only if it is needed."""
    if record.kind == "QuantileRegression":
        from pymc_quantile.regression import result

        return result.from_record(record, is_trusted=is_trusted)
    from pymc_quantile.pyramids.results import grouped, posterior, saving

    if record.kind == grouped.KIND:
        return grouped.from_record(record)
    return saving.from_record(record, posterior.QuantilePosterior)


def unpickle(*record: Any) -> Result:
    """Rebuild a result from its record's fields. Older pickles name this function, so it stays."""
    return _restore(storage.Record(*record), is_trusted=True)
