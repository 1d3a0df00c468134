"""The record of a posterior distribution, from which every answer and every plot is computed."""

from dataclasses import dataclass, field, replace
from typing import Self

import xarray as xr

from pymc_quantile.common.checks import DEFAULT_LEVELS
from pymc_quantile.common.types import Array, Trace
from pymc_quantile.pyramids.maths.batch_draws import BatchDraws
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.results import contradiction
from pymc_quantile.pyramids.results.drift import Drift
from pymc_quantile.reporting import labels


@dataclass(frozen=True, repr=False, eq=False)
class PosteriorRecord:
    """The draws of a distribution, with what is known of how far they can be trusted.

    Attributes
    ----------
    idata, draws, axes
        The trace, the distribution in each draw, and the coordinates of the chains, the draws and
        any dims of the observations.
    description, default_levels
        What printing shows, and the levels that an answer has if none are asked for.
    reach, sound
        The range of levels that the data support, and the range with enough units beyond it.
    sampled_levels
        The levels of the knots that were sampled, if `draws` has more knots than those.
    drift
        What the fit check found, where the location varies by row.
    pairing
        A mark that is shared by results whose draws go together.
    reach_by_row
        The `reach` of each row (row, side), where the rows' pyramids have different data.
    contradicted
        The ranges of levels at which the data contradict the model: (range, 3), with the position
        of the pyramid and the two ends.
    pyramid_labels
        What a warning of those calls each pyramid.
    worst, is_independent
        The worst ESS and R-hat of the variables behind the draws, and whether they need none.
    """

    idata: Trace
    draws: PyramidDraws | BatchDraws
    axes: dict[str, Array]
    description: dict[str, str] = field(default_factory=dict)
    default_levels: tuple[float, ...] = DEFAULT_LEVELS
    reach: tuple[float, float] = (0.0, 1.0)
    sampled_levels: Array | None = None
    drift: Drift | None = None
    sound: tuple[float, float] = (0.0, 1.0)
    pairing: str | None = None
    worst: tuple[float, float] | None = None
    is_independent: bool = False
    reach_by_row: Array | None = None
    contradicted: Array | None = None
    pyramid_labels: list[str] | None = None

    @property
    def levels(self) -> Array:
        """The levels of the knots. Any other level can be asked for too."""
        return self.draws.of_row(0).levels if self.sampled_levels is None else self.sampled_levels

    def observation(self, position: int) -> Self:
        """Return the distribution of one observation, by its flat position."""
        row = range(len(self.draws.rows))[position]
        axes = {dim: self.axes[dim] for dim in labels.SAMPLE_DIMS}
        reach = self.reach if self.reach_by_row is None else tuple(self.reach_by_row[row].tolist())
        return replace(
            self, draws=self.draws.of_row(row), axes=axes, reach=reach, reach_by_row=None
        )


def check_levels(fit: PosteriorRecord, levels: Array) -> None:
    """Warn of any of these levels that the data do not support, or that they contradict."""
    labels.warn_beyond(levels, fit.reach, fit.sound)
    contradiction.warn_of_levels(fit.contradicted, fit.draws.rows, levels, fit.pyramid_labels)


def labelled(fit: PosteriorRecord, values: Array, name: str, **last: Array) -> xr.DataArray:
    """Return flat draws as a DataArray with the record's dims, and then these `last`."""
    return labels.label(values, name, fit.axes | last)
