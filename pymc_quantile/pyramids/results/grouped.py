"""The distributions of several groups, from one sample or one model."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.checks import gathered, prefixed
from pymc_quantile.common.types import Array, Axes, Column, Levels, Pickled, Point, TraceGroups
from pymc_quantile.interop import storage
from pymc_quantile.interop.inference_data import groups_of, make_idata
from pymc_quantile.pyramids.results import group_plots, saving
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.pyramids.results.saved_draws import under
from pymc_quantile.reporting import bands, display, labels
from pymc_quantile.reporting.extremes import Tail

KIND = "GroupedQuantiles"

_SHARED = "design", "clusters", "sampling weights", "ties", "support"  # lines of every group


@dataclass(frozen=True, repr=False, eq=False)
class GroupedQuantiles(Mapping[Hashable, QuantilePosterior]):
    """The groups of `fit_quantiles(by=)` or `posterior(by=)`. `fit[label]` is one's own result.

    Methods return DataArrays with dims (chain, draw, group, ...). The groups' draws go together, so
    their differences are right under any design, and under pooling. For some of the groups, build
    `GroupedQuantiles({label: fit[label] for label in chosen})`.

    Examples
    --------
    >>> faithful = pq.datasets.old_faithful()
    >>> fit = pq.fit_quantiles(faithful["waiting"], by=faithful["eruptions"] > 3, random_seed=1)
    >>> table = pq.summarize(fit.difference([0.1, 0.5, 0.9]))
    """

    fits: dict[Hashable, QuantilePosterior]

    def __getitem__(self, label: Hashable) -> QuantilePosterior:
        if label not in self.fits:
            raise KeyError(f"There is no group {label!r}. The groups are {list(self.fits)[:30]}.")
        return self.fits[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def description(self) -> dict[str, str]:
        """Each group's size, and how the draws were made."""
        first = next(iter(self.values())).description
        if "groups" in first:  # They come from one model.
            return {key: line for key, line in first.items() if key != "sample"}
        shared = {key: first[key] for key in _SHARED if key in first}
        return {f"group {label}": fit.description["sample"] for label, fit in self.items()} | shared

    def __repr__(self) -> str:
        return display.as_text(KIND, self.description)

    def _repr_html_(self) -> str:
        return display.as_html(KIND, self.description, self.summary)

    @gathered()
    def _each(self, answer: Callable[[QuantilePosterior], xr.DataArray]) -> xr.DataArray:
        """Return each group's answer, joined along a dim `group`. Warnings name their group."""
        answers = []
        for label, fit in self.items():
            with prefixed(f"In the group {label!r}: "):
                answers.append(answer(fit))
        joined = xr.concat(answers, pd.Index(list(self), name="group", tupleize_cols=False))
        return joined.transpose(*labels.SAMPLE_DIMS, ...)

    def quantile(self, levels: Levels | None = None) -> xr.DataArray:
        """Return each group's quantiles, with a last dim `level`."""
        return self._each(lambda fit: fit.quantile(levels))

    def cdf(self, x: Column) -> xr.DataArray:
        """Return each group's P(Y <= x), with a last dim `x`."""
        return self._each(lambda fit: fit.cdf(x))

    def mean(self) -> xr.DataArray:
        """Return each group's mean."""
        return self._each(QuantilePosterior.mean)

    def gini(self) -> xr.DataArray:
        """Return each group's Gini index."""
        return self._each(QuantilePosterior.gini)

    def shortfall(self, levels: Levels, *, tail: Tail = "upper") -> xr.DataArray:
        """Return each group's mean beyond each quantile, as `QuantilePosterior.shortfall` does."""
        return self._each(lambda fit: fit.shortfall(levels, tail=tail))

    def return_level(
        self, periods: Column, *, rate: float = 1, tail: Tail = "upper"
    ) -> xr.DataArray:
        """Return each group's return levels, as `QuantilePosterior.return_level` does."""
        return self._each(lambda fit: fit.return_level(periods, rate=rate, tail=tail))

    def difference(
        self, levels: Levels | None = None, *, reference: Hashable | None = None
    ) -> xr.DataArray:
        """Return each other group's quantiles less the `reference`'s, by default the first's."""
        others, base = self._beside(levels, reference, "-")
        return (others - base).rename("difference")

    def ratio(
        self, levels: Levels | None = None, *, reference: Hashable | None = None
    ) -> xr.DataArray:
        """Return each other group's quantiles over the `reference`'s, by default the first's."""
        others, base = self._beside(levels, reference, "/")
        is_signed = (base > 0).all(labels.SAMPLE_DIMS) | (base < 0).all(labels.SAMPLE_DIMS)
        if not is_signed.all():
            raise ValueError(
                f"The reference's quantile at level {base['level'][~is_signed].values[0]:g} may be "
                "zero, so it has no ratio. Use `difference`, or other `levels`."
            )
        return (others / base).rename("ratio")

    def _beside(
        self, levels: Levels | None, reference: Hashable | None, operator: str
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the other groups' quantiles on a dim `contrast`, and the reference's."""
        reference = next(iter(self)) if reference is None else reference
        position = list(self.values()).index(self[reference])
        draws = self.quantile(levels)
        others = draws.isel(group=np.arange(len(self)) != position).rename(group="contrast")
        names = [f"{label} {operator} {reference}" for label in self if label != reference]
        return others.assign_coords(contrast=names), draws.isel(group=position, drop=True)

    @gathered()
    def summary(
        self,
        levels: Levels | None = None,
        *,
        ci_prob: float = 0.9,
        differences: bool = False,
        ratios: bool = False,
        reference: Hashable | None = None,
        point: Point = "mean",
    ) -> pd.DataFrame:
        """Return a table with the mean, sd and interval for each group and level.

        The `differences` from the `reference`, and the `ratios` to it, can follow them.
        """
        if reference is not None and not (differences or ratios):
            raise ValueError(
                "`reference` is for comparisons. Pass differences=True or ratios=True."
            )
        parts = [self.quantile(levels)]
        parts += [self.difference(levels, reference=reference)] if differences else []
        parts += [self.ratio(levels, reference=reference)] if ratios else []
        tables = [labels.summarize(part, ci_prob=ci_prob, point=point) for part in parts]
        return pd.concat(tables).rename_axis(["group", "level"])

    @gathered()
    def plot_quantiles(
        self, levels: Levels | None = None, *, ax: "Axes | None" = None, **style: Any
    ) -> Axes:
        """Plot each group's quantile function, with a band if there are ten at most.

        A single level gives each group's interval instead.
        """
        panel = bands.get_axes(ax)
        if len(self) > group_plots.MOST_TOLD_APART or (levels is not None and np.size(levels) == 1):
            draws = self.quantile(self._common_levels() if levels is None else levels)
            return group_plots.plot_groups(draws, "Quantile", panel, **style)
        for label, fit in self.items():
            fit.plot_quantiles(levels, ax=panel, label=str(label), **style)
        bands.add_legend(panel)
        return panel

    @gathered()
    def plot_tail(self, tail: Tail = "upper", *, ax: "Axes | None" = None, **style: Any) -> Axes:
        """Plot each group's far quantiles and values, as `QuantilePosterior.plot_tail` does."""
        panel = bands.get_axes(ax)
        for label, fit in self.items():
            fit.plot_tail(tail, ax=panel, label=str(label), **style)
        if len(self) <= group_plots.MOST_TOLD_APART:
            bands.add_legend(panel)
        return panel

    def plot_difference(
        self,
        levels: Levels | None = None,
        *,
        reference: Hashable | None = None,
        ratio: bool = False,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> Axes:
        """Plot each group's `difference` from the `reference`, or its `ratio`, as for quantiles."""
        levels = self._common_levels() if levels is None else levels
        draws = (self.ratio if ratio else self.difference)(levels, reference=reference)
        name = f"{'Ratio' if ratio else 'Difference'} of quantiles"
        panel = group_plots.plot_groups(draws, name, bands.get_axes(ax), **style)
        draw_line = panel.axvline if draws.sizes["level"] == 1 else panel.axhline
        draw_line(float(ratio), **bands.REFERENCE)
        return panel

    def _common_levels(self) -> Array:
        """Return the levels at which to draw curves, within all the groups' ranges."""
        ranges = [limits for fit in self.values() for limits in (fit.reach, fit.sound)]
        return bands.level_grid(*ranges)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`."""
        storage.write(path, to_record(self))

    def __reduce__(self) -> Pickled:
        return unpickle, tuple(to_record(self))


def plain_labels(labels: Iterable[Any]) -> list[Hashable]:
    """Return labels as Python's own numbers and text, which can be saved."""
    values = pd.Index(labels, tupleize_cols=False).tolist()
    return [label if isinstance(label, str | int | float) else str(label) for label in values]


def to_record(fit: GroupedQuantiles) -> storage.Record:
    """Return one record that holds all the groups' own, with each one's number before its names.

    A trace that all the groups share is kept once, under its own names.
    """
    records = [saving.to_record(posterior) for posterior in fit.values()]
    has_one_trace = all(record.idata is records[0].idata for record in records)
    arrays: dict[str, Array] = {}
    groups: TraceGroups = {}
    for number, record in enumerate(records):
        prefix = f"group{number}_"
        arrays |= {prefix + name: array for name, array in record.arrays.items()}
        if not has_one_trace:
            groups |= {prefix + name: group for name, group in groups_of(record.idata).items()}
    settings = {
        "labels": list(fit),
        "groups": [record.settings for record in records],
        "has_one_trace": has_one_trace,
    }
    idata = records[0].idata if has_one_trace else make_idata(groups)
    return storage.Record(KIND, idata, settings, arrays)


def from_record(record: storage.Record) -> GroupedQuantiles:
    """Return the groups that `to_record` put together."""
    fits = {}
    groups = groups_of(record.idata)
    for number, label in enumerate(record.settings["labels"]):
        idata = record.idata
        if not record.settings.get("has_one_trace"):
            idata = make_idata(under(f"group{number}_", groups))
        arrays = under(f"group{number}_", record.arrays)
        of_group = storage.Record(saving.KIND, idata, record.settings["groups"][number], arrays)
        fits[label] = saving.from_record(of_group, QuantilePosterior)
    return GroupedQuantiles(fits)


def unpickle(*fields: Any) -> GroupedQuantiles:
    """Rebuild a result from its record's fields. Pickles name this function, so it must stay."""
    return from_record(storage.Record(*fields))
