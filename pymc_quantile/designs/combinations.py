"""Which features cannot go together. Every such refusal is decided here.

docs/input-and-limits.md shows the same in one table, which a test holds equal to `REFUSED`.
"""

from collections.abc import Collection
from typing import NamedTuple

from pymc_quantile.designs.sampling import Sampling

DASK = "data on Dask"
JOINT = "the joint model"
ONE_SAMPLE_CENSORED = "`censored` in `fit_quantiles`"


class Refusal(NamedTuple):
    """A `feature` cannot be had with any of the `others`. The `cure` may name the `{other}`."""

    feature: str
    others: tuple[str, ...]
    cure: str


_DESIGNS = (
    "`sampling_weights`",
    "`clusters`",
    "`crossed_clusters`",
    "`strata`",
    "`time`",
    "`replicate_weights`",
)
REFUSED = (
    Refusal(
        "`replicate_weights`",
        ("`clusters`", "`crossed_clusters`", "`strata`", "`time`"),
        "The replicates already hold the design. Drop {other}.",
    ),
    Refusal("`time`", ("`strata`", "`crossed_clusters`"), "Use `clusters` for each series."),
    Refusal("`crossed_clusters`", ("`strata`",), "Drop `strata`, which only narrow the intervals."),
    Refusal(
        DASK,
        (*_DESIGNS[2:], "`censored`", "`resolution` by row", "`by`", "`fe`"),
        "Fit them, or a sample of them, in memory.",
    ),
    Refusal(ONE_SAMPLE_CENSORED, _DESIGNS, 'Use pq.fit_regression("y ~ 1", ...).'),
    Refusal("intervals", ("`censored`",), "Give a censored value an infinite end."),
    Refusal("intervals", (DASK,), "Count them first, by y.value_counts().compute()."),
    Refusal(
        JOINT,
        (
            *_DESIGNS,
            DASK,
            "a formula without an intercept",
            "varying slopes",
            "a curve",
            "`fe`",
            "`shrink`",
        ),
        "Use the robust method, or drop {other}.",
    ),
)


def conflict(features: Collection[str]) -> tuple[Refusal, str] | None:
    """Return the first refusal that these features meet, and the other feature that it is for."""
    for refusal in REFUSED:
        for other in refusal.others:
            if refusal.feature in features and other in features:
                return refusal, other
    return None


def require_compatible(features: Collection[str]) -> None:
    """Raise an error that names two of these features and the cure, if they cannot go together."""
    if clash := conflict(features):
        refusal, other = clash
        subject = refusal.feature[0].upper() + refusal.feature[1:]
        cure = refusal.cure.format(other=other)
        raise ValueError(f"{subject} cannot be combined with {other}. {cure}")


def features_of(sampling: Sampling, *, is_on_dask: bool = False) -> list[str]:
    """Return the names that a sampling design and a source of rows have in `REFUSED`."""
    return [f"`{name}`" for name in sampling.given] + [DASK] * is_on_dask


def require_design(sampling: Sampling, *, is_on_dask: bool = False) -> None:
    """Refuse a sampling design that lacks a part, or whose parts cannot go together."""
    if sampling.replicate_scale is not None and sampling.replicate_weights is None:
        raise ValueError("`replicate_scale` goes with `replicate_weights`. Pass those too.")
    if sampling.crossed_clusters is not None and sampling.clusters is None:
        raise ValueError("`crossed_clusters` go with `clusters`. Pass one clustering as each.")
    require_compatible(features_of(sampling, is_on_dask=is_on_dask))


def require_one_sample(
    sampling: Sampling,
    *,
    is_on_dask: bool,
    is_censored: bool,
    is_grouped: bool,
    has_intervals: bool,
) -> None:
    """Refuse what `fit_quantiles` cannot take together."""
    features = features_of(sampling, is_on_dask=is_on_dask)
    features += [ONE_SAMPLE_CENSORED, "`censored`"] * is_censored
    require_compatible(features + ["`by`"] * is_grouped + ["intervals"] * has_intervals)
