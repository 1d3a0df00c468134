"""The posterior of one quantile function."""

import os
from typing import Any

from pymc_quantile.interop import storage
from pymc_quantile.pyramids.results import plots, saving
from pymc_quantile.pyramids.results.answers import Answers


class QuantilePosterior(Answers):
    """Draws of a whole distribution, from `fit_quantiles` or `posterior`.

    Methods return DataArrays in the data's units, with dims (chain, draw, ...). Where the
    distribution differs between observations, their dims come next.

    Attributes
    ----------
    idata
        What `pm.sample` returned.

    Examples
    --------
    >>> fit = pq.fit_quantiles(pq.datasets.engel()["income"], random_seed=1)
    >>> interval = fit.gini().quantile([0.05, 0.95])
    """

    plot_quantiles = plots.plot_quantiles
    plot_tail = plots.plot_tail
    plot_density = plots.plot_density
    plot_cdf = plots.plot_cdf
    plot_lorenz = plots.plot_lorenz
    plot_draws = plots.plot_draws
    plot_calibration = plots.plot_calibration
    plot_fit_check = plots.plot_fit_check

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`."""
        storage.write(path, saving.to_record(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        from pymc_quantile.loading import packed

        if saving.is_saveable(self):
            return packed(saving.to_record(self))
        return super().__reduce_ex__(protocol)
