"""The result of `fit_regression`."""

import os
from typing import Any

from pymc_quantile.common.types import Array, Trace
from pymc_quantile.interop import storage
from pymc_quantile.interop.inference_data import groups_of
from pymc_quantile.regression import plots, saving
from pymc_quantile.regression.questions import Questions
from pymc_quantile.regression.report import Fit
from pymc_quantile.regression.robust.surface import Surface
from pymc_quantile.regression.tables.training import Training


class QuantileRegression(Questions):
    """Draws of every conditional quantile, from `fit_regression`.

    Methods return DataArrays in the data's units, with dims (chain, draw, ...). Their `data` is a
    table with the formula's covariates, and defaults to the training rows.

    Attributes
    ----------
    idata
        The draws, for ArviZ. `coefficient` is in the data's units, as are the groups' effects; the
        other parameters describe the standardised data.

    Examples
    --------
    >>> fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    >>> bounds = fit.predict({"income": [500, 2000]}, [0.1, 0.9])
    """

    def __init__(
        self, idata: Trace, training: Training, floor: Array | Surface, description: dict[str, str]
    ) -> None:
        """`floor` is that of the joint model's link. A robust fit gives its surface instead."""
        from pymc_quantile.legacy.pickles import law_of

        self._set(Fit.of(law_of(idata, training, floor), groups_of(idata), description))

    @classmethod
    def _of(cls, fit: Fit) -> "QuantileRegression":
        result = cls.__new__(cls)
        result._set(fit)
        return result

    plot_coefficients = plots.plot_coefficients
    plot_effect = plots.plot_effect
    plot_curve = plots.plot_curve
    plot_surface = plots.plot_surface
    plot_groups = plots.plot_groups
    plot_quantiles = plots.plot_quantiles
    plot_tail = plots.plot_tail
    plot_calibration = plots.plot_calibration

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`. It includes the formula's training columns."""
        self.training.design.require_saveable()
        storage.write(path, saving.to_record(self._fit, self._idata, self.description))

    def __reduce__(self) -> tuple[Any, ...]:
        from pymc_quantile.loading import packed

        return packed(saving.to_record(self._fit, self._idata, self.description))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from pymc_quantile.legacy.pickles import read_state

        self._set(Fit.of(*read_state(state)))
