"""Name the axes of draws, summarise them, and check that they can be trusted."""

import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.checks import ConvergenceWarning, as_probability, require_choice, warn
from pymc_quantile.common.types import Array, Point

SAMPLE_DIMS = ("chain", "draw")
# These two are what Vehtari and others (2021) advise.
MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGED = 0.001  # So few divergences cannot move a 90% interval.
# ArviZ and pandas mute warnings and restore them, which goes wrong if their calls overlap.
_TURNS = threading.RLock()


def label(values: Array, name: str, axes: Mapping[str, Array | Sequence[object]]) -> xr.DataArray:
    """Reshape flat draws into a DataArray with these axes, each given by its coordinate."""
    shape = [len(coordinate) for coordinate in axes.values()]
    return xr.DataArray(values.reshape(shape), coords=axes, dims=list(axes), name=name)


def sample_axes(dataset: xr.Dataset | xr.DataArray) -> dict[str, Array]:
    """Return the chain and draw coordinates of a group or a variable."""
    return {dim: dataset[dim].values for dim in SAMPLE_DIMS}


def flat(variable: xr.DataArray) -> Array:
    """Return a variable's values, with chains and draws on one first axis."""
    values = variable.transpose(*SAMPLE_DIMS, ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def diagnose(draws: xr.DataArray) -> tuple[Array, Array]:
    """Return the bulk ESS and R-hat of each entry. A constant has no R-hat.

    A single chain is split in two.
    """
    import arviz as az

    values = draws.transpose(*SAMPLE_DIMS, ...).values
    values = values.reshape(*values.shape[:2], -1)
    if len(values) == 1:
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
    dataset = xr.Dataset({"x": ((*SAMPLE_DIMS, "entry"), values)})
    with _TURNS, np.errstate(all="ignore"):
        return az.ess(dataset)["x"].values, az.rhat(dataset)["x"].values


def summarize(draws: xr.DataArray, *, ci_prob: float = 0.9, point: Point = "mean") -> pd.DataFrame:
    """Summarise any draws in a table: each entry's mean, sd and equal-tailed interval.

    It warns if a few far draws decide the mean and the sd, as they can in a heavy tail. With
    `point="median"` the table has the `median` and the `mad_sd` in their place: 1.48 times the
    median distance from it, which is the sd for normal draws.

    Examples
    --------
    >>> fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    >>> table = pq.summarize(fit.effect("income", [0.1, 0.9]))
    """
    if not isinstance(draws, xr.DataArray) or not set(SAMPLE_DIMS) <= set(draws.dims):
        raise TypeError(
            "`draws` must be a DataArray with the dims chain and draw, as our answers are."
        )
    require_choice(point, "point", ("mean", "median"))
    tail = (1 - as_probability(ci_prob)) / 2
    first = draws.isel(chain=0, draw=0)
    values = flat(draws).reshape(-1, first.size)
    # Sorting first is quicker than NumPy's own selection.
    ordered = np.sort(values.T.copy())
    with np.errstate(invalid="ignore"):
        levels = np.array([tail, 1 - tail, 0.5, 0.05, 0.95])
        lower, upper, median, fifth, ninety_fifth = _quantiles(ordered, levels)
        if point == "median":
            columns = {
                "median": median,
                "mad_sd": 1.4826 * np.median(np.abs(values - median), axis=0),
            }
        else:
            columns = {"mean": values.mean(axis=0), "sd": values.std(axis=0)}
            _warn_if_unstable(columns["sd"], ninety_fifth - fifth, str(draws.name))
    columns |= {"lower": lower, "upper": upper}
    return pd.DataFrame(columns, first.to_series().index if first.ndim else [draws.name])


def _quantiles(ordered: Array, levels: Array) -> Array:
    """Return the quantiles (level, entry) of sorted draws (entry, draw), which may be infinite."""
    places = levels * (ordered.shape[1] - 1)
    low = ordered[:, np.floor(places).astype(int)]
    high = ordered[:, np.ceil(places).astype(int)]
    between = np.where(np.isinf(low) | (low == high), low, low + places % 1 * (high - low))
    return np.where(np.isnan(ordered[:, -1:]), np.nan, between).T


def _warn_if_unstable(sds: Array, ranges: Array, name: str) -> None:
    """Warn if an sd is so large that a few far draws must have decided it.

    The `ranges` hold 90% of the draws. For normal draws, an sd is 0.3 of that.
    """
    if np.any(~(sds < ranges) & (ranges > 0)):
        warn(
            f"A few far draws decide the mean and the sd of this {name}, so those two are "
            'unstable. The interval is sound. For a steady centre, pass point="median".'
        )


def with_diagnostics(
    draws: xr.DataArray, ci_prob: float, independent: bool = False, point: Point = "mean"
) -> pd.DataFrame:
    """Return the table of `summarize`, with each entry's ESS and R-hat.

    For `independent` draws, those are their number and one.
    """
    count = draws.sizes["chain"] * draws.sizes["draw"]
    with _TURNS:
        ess, r_hat = (float(count), 1.0) if independent else diagnose(draws)
        return summarize(draws, ci_prob=ci_prob, point=point).assign(ess_bulk=ess, r_hat=r_hat)


class Diagnostics(NamedTuple):
    """The worst R-hat and ESS of some draws, and the share of transitions that diverged.

    `diverged` is None for samplers that cannot diverge.
    """

    r_hat: float
    ess: float
    diverged: float | None

    @classmethod
    def of(cls, draws: list[xr.DataArray], sample_stats: xr.Dataset | None = None) -> "Diagnostics":
        """Diagnose every entry of these variables, and keep the worst."""
        ess, r_hat = (np.concatenate(parts) for parts in zip(*map(diagnose, draws)))
        diverging = None if sample_stats is None else sample_stats.get("diverging")
        # NaN means too few draws, or a chain that never moved.
        return cls(
            np.where(np.isnan(r_hat), np.inf, r_hat).max(),
            np.nan_to_num(ess, nan=0).min(),
            None if diverging is None else float(diverging.mean()),
        )

    @property
    def diverges(self) -> bool:
        """Whether enough transitions diverged to move an interval."""
        return (self.diverged or 0) >= MAX_DIVERGED

    @property
    def is_good(self) -> bool:
        """Whether R-hat, ESS and divergences are all within their limits."""
        return self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS and not self.diverges

    def report(self) -> str:
        """Return the diagnostics as one printed line, and warn if they fall short."""
        line = f"R-hat at most {self.r_hat:.3f}, bulk ESS at least {self.ess:.0f}"
        line += "" if self.diverged is None else f", {self.diverged:.2%} divergences"
        if not self.is_good:
            cure = "`target_accept`" if self.diverges else "`draws` and `tune`"
            warn(
                f"The chains may not have converged: {line}. Aim for R-hat up to {MAX_R_HAT}, ESS "
                f"from {MIN_ESS} and under {MAX_DIVERGED:.1%} divergences. Raise {cure} before "
                "trusting the intervals.",
                ConvergenceWarning,
            )
        return line


def shown(level: float) -> str:
    """Return a level as text, with two digits of its distance from the nearer end."""
    return f"{level:.3g}" if level < 0.9 else f"{1 - float(f'{1 - level:.2g}'):.15g}"


def warn_beyond(
    levels: Array, reach: tuple[float, float], sound: tuple[float, float] = (0.0, 1.0)
) -> None:
    """Warn if levels lie beyond the data's `reach`, or outside the range of `sound` intervals."""
    if len(beyond := levels[(levels < reach[0]) | (levels > reach[1])]):
        warn(
            f"The data support levels from {shown(reach[0])} to {shown(reach[1])} at best. The "
            f"quantile at {beyond[0]:.10g} is extrapolated from an assumed tail, and may be far "
            "off."
        )
    elif len(thin := levels[(levels < sound[0] - 1e-9) | (levels > sound[1] + 1e-9)]):
        cure = "No level has enough, so gather more data."
        if sound[0] <= sound[1]:
            cure = (
                f"Stay between levels {shown(sound[0])} and {shown(sound[1])}, or gather more data."
            )
        warn(
            f"Too few independent units lie beyond level {thin[0]:g} for its interval to hold. "
            + cure
        )
