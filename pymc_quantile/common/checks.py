"""Turn user input into clean arrays, or say what is wrong with it."""

import contextlib
import inspect
import numbers
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common.bracket_text import advice_on_brackets
from pymc_quantile.common.types import Array, Column, Seed

MAX_DEPTH = 10
MAX_LEVELS = 2**MAX_DEPTH - 1
_MOST_COUNTS = {"draws": 10**6, "chains": 1000, "cores": 1024}
_MOST_NUMBERS = 2 * 10**8  # in all the draws of a fit
DEFAULT_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
INDEPENDENT_OPTIONS = ("draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet")
"""The options of `pm.sample` that fits with independent draws accept."""
FOR_INTERVALS = (
    "Pass pandas intervals to pq.fit_quantiles, or with covariates as `observed` to "
    "pq.PyramidNormal or pq.PyramidLikelihood"
)
"""The calls that take intervals, for the messages of those that cannot."""
_IS_QUIET = ContextVar("is_quiet", default=False)
_PREFIX = ContextVar("prefix", default="")
_HELD: ContextVar["list[_Held] | None"] = ContextVar("held", default=None)
_MOST_LISTED = 3
_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


class ConvergenceWarning(UserWarning):
    """The chains disagree, are too short or diverged, so the draws may not be the posterior.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pq.ConvergenceWarning)  # to stop a script instead
    """


class TooFew(ValueError):
    """The values or units are too few to fit. A small group is then left out."""


class _Held(NamedTuple):
    """A warning that waits, with the `prefix` that says what it is about."""

    prefix: str
    message: str
    category: type[Warning]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    if _IS_QUIET.get():
        return
    if (held := _HELD.get()) is not None:
        held.append(_Held(_PREFIX.get(), message, category))
        return
    package = str(Path(__file__).parent.parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame = frame.f_back
        level += 1
    warnings.warn(_PREFIX.get() + message, category, stacklevel=level)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back our own warnings in this thread. Python's filters are shared by all threads."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


@contextlib.contextmanager
def prefixed(text: str) -> Iterator[None]:
    """Start our own warnings with this text, which says what they are about."""
    token = _PREFIX.set(text)
    try:
        yield
    finally:
        _PREFIX.reset(token)


@contextlib.contextmanager
def gathered() -> Iterator[None]:
    """Hold our own warnings until the end, and then raise only the first of each kind.

    Those that differ only in their numbers are one kind. The first lists the others' prefixes.
    """
    if _HELD.get() is not None:
        yield
        return
    held: list[_Held] = []
    token = _HELD.set(held)
    try:
        yield
    finally:
        _HELD.reset(token)
        kinds: dict[str, list[_Held]] = {}
        for warning in held:
            kinds.setdefault(re.sub(r"[-+\d.,e]*\d", "", warning.message), []).append(warning)
        for first, *others in kinds.values():
            with prefixed(first.prefix):
                warn(first.message + _likewise(first, others), first.category)


def _likewise(first: _Held, others: list[_Held]) -> str:
    """Return a sentence that lists the other groups or responses with this warning, if any."""
    prefixes = dict.fromkeys(other.prefix for other in others)
    places = [prefix for prefix in prefixes if prefix not in ("", first.prefix)]
    listed = [place[0].lower() + place[1:].rstrip(": ") for place in places]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [f"and in {len(listed) - _MOST_LISTED:,} more"]
    return f" Likewise {', '.join(listed)}." if listed else ""


def as_levels(levels: Column, name: str = "levels", *, closed: bool = False) -> Array:
    """Return probabilities, in any order, as a checked vector. `closed` admits 0 and 1."""
    values = as_numbers(np.atleast_1d(levels), name)
    inside = (values >= 0) & (values <= 1) if closed else (values > 0) & (values < 1)
    if not inside.all():
        percent = values.min() >= 0 and 1 < values.max() <= 100
        cure = "These look like percentages: divide them by 100." if percent else "Use e.g. 0.5."
        raise ValueError(
            f"`{name}` must be probabilities in {'[0, 1]' if closed else '(0, 1)'}, "
            f"but holds {values[~inside][0]:g}. {cure}"
        )
    return values


def as_knot_levels(levels: Column) -> Array:
    """Return checked levels for a pyramid's knots: increasing, and not too many."""
    values = as_levels(levels)
    if len(values) > MAX_LEVELS:
        raise ValueError(
            f"`levels` has {len(values)} entries and the limit is {MAX_LEVELS}. Use fewer: "
            "any level can still be read from the posterior afterwards."
        )
    if np.any(np.diff(values) <= 0):
        raise ValueError("`levels` must be strictly increasing. Sort them and drop repeats.")
    return values


def as_probability(value: float, name: str = "ci_prob") -> float:
    """Return one number, checked to lie in (0, 1)."""
    return float(as_levels(value, name).item())


def as_numbers(values: Column, name: str, *, finite: bool = True) -> Array:
    """Return a non-empty float64 vector from a list, or a NumPy, pandas or Polars column."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = values.to_numpy()
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"`{name}` must be one column of numbers, but has shape {array.shape}."
            + (_advice_on_ends(array) if array.shape[1:] == (2,) and name == "y" else "")
        )
    if array.size == 0:
        raise ValueError(f"`{name}` is empty. Pass at least one value.")
    if array.dtype.kind not in "iuf":
        _require_numeric(array, name)
        array = np.where(pd.isna(array), np.nan, array)
    array = array.astype(np.float64, copy=False)
    if finite and not np.isfinite(array).all():
        raise ValueError(
            f"`{name}` has {np.isnan(array).sum()} missing (NaN) and {np.isinf(array).sum()} "
            "infinite values. Drop or replace them first."
        )
    return array


def _advice_on_ends(ends: Array) -> str:
    """Return how to make intervals of two columns, and what would keep pandas from doing so."""
    lower, upper = (pd.to_numeric(column, errors="coerce") for column in ends.T)
    advice = " If they are the ends of intervals, pass pd.IntervalIndex.from_arrays(lower, upper)."
    if missing := np.count_nonzero(np.isnan(lower) | np.isnan(upper)):
        advice += f" First give the {missing} rows with missing ends -np.inf or np.inf."
    if backwards := np.count_nonzero(lower > upper):
        advice += f" First correct the {backwards} rows with reversed ends."
    return advice


def _require_numeric(array: Array, name: str) -> None:
    """Raise a ValueError that says what the array holds, unless it holds numbers."""
    kind = pd.api.types.infer_dtype(array, skipna=True)
    if kind in _NUMERIC:
        return
    if kind == "boolean":
        problem = "booleans, which have no useful quantiles. Use a Bernoulli model for yes/no data"
    elif kind.startswith(("date", "time", "period")):
        problem = "dates or durations. Convert them to a number, such as days since a start date"
    elif any(isinstance(value, pd.Interval) for value in array):
        problem = f"intervals, which cannot be taken here. {FOR_INTERVALS}"
    elif kind == "string" and (advice := advice_on_brackets(_distinct_text(array))):
        raise ValueError(f"`{name}` holds {advice}")
    else:
        problem = "text or other objects, not numbers. Convert it, for example with pd.to_numeric"
    raise ValueError(f"`{name}` holds {problem}.")


def _distinct_text(array: Array) -> list[str]:
    """Return the distinct entries that are not missing."""
    return [str(label) for label in pd.unique(array[~pd.isna(array)].astype(object))]


def rows_of(values: Any, is_kept: Array, name: str) -> Any:
    """Return a column's values at the kept rows. A single number is returned as it is."""
    if isinstance(values, numbers.Real):
        return values
    if not isinstance(values, pd.Series | np.ma.MaskedArray):
        array = np.asarray(values)
        is_mixed = array.dtype.kind == "U" and isinstance(values, list | tuple)  # NaN among texts
        values = np.array(values, dtype=object) if is_mixed else array
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.shape != is_kept.shape:
        raise ValueError(
            f"`{name}` has {values.size} values for {len(is_kept)} rows. Give one a row."
        )
    return values if is_kept.all() else values[is_kept]


def as_nonnegative(values: Column, size: int, name: str) -> Array:
    """Return a value from zero up for each of `size` rows, given one number or a column."""
    if isinstance(values, numbers.Real):
        values = np.full(size, values)
    array = as_numbers(values, name)
    if len(array) != size:
        raise ValueError(f"`{name}` has {len(array)} values for {size} rows. Give one a row.")
    if array.min() < 0:
        raise ValueError(f"`{name}` must not be negative, but holds {array.min():g}.")
    return array


def as_weights(weights: Column, size: int) -> Array:
    """Return checked frequency weights, which count how many times each row was seen."""
    array = as_nonnegative(weights, size, "weights")
    if not array.any():
        raise ValueError("`weights` are all zero. They count how often each row was seen.")
    return array


def as_censoring(censored: Column, size: int, *, may_be_all: bool = False) -> Array:
    """Return each row's side: -1 if left-censored, 0 if observed, and 1 if right-censored."""
    flags = pd.Series(np.asarray(censored, dtype=object).ravel())
    if len(flags) != size:
        raise ValueError(f"`censored` has {len(flags)} values for {size} rows. Give one a row.")
    codes: dict[Hashable, int] = {"left": -1, "none": 0, "right": 1, False: 0, True: 1}
    unknown = [flag for flag in flags.unique() if pd.isna(flag) or flag not in codes]
    if unknown:
        raise ValueError(
            f"`censored` holds {unknown[0]!r}. Use booleans (true: right-censored), "
            'or "left", "none" and "right".'
        )
    sides = np.array([codes[flag] for flag in flags])
    if sides.all() and not may_be_all:
        raise ValueError("`censored` marks every row. True means censored, not observed: flip it?")
    return sides


def require_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    """Refuse anything but one of the named options."""
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_generator(seed: Seed) -> np.random.Generator:
    """Return a NumPy generator, given anything that PyMC takes as a seed."""
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**30))
    return np.random.default_rng(seed)


def as_count(options: Mapping[str, object], name: str, default: int) -> int:
    """Return a whole-number option such as `draws`, checked against its limit."""
    value = options.get(name)
    if value is None:
        return default
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"`{name}` must be a whole number from 1, not {value!r}.")
    if value > _MOST_COUNTS.get(name, value):
        raise ValueError(
            f"`{name}` is {value:,}, and the limit is {_MOST_COUNTS[name]:,}. Ask for fewer."
        )
    return int(value)


def require_room(draws: int, numbers_each: int) -> None:
    """Refuse more draws in all than would fit in memory."""
    if draws * numbers_each > _MOST_NUMBERS:
        raise ValueError(
            f"Each draw holds {numbers_each:,} numbers, so `draws` times `chains` can be at most "
            f"{_MOST_NUMBERS // numbers_each:,}, and not {draws:,}. Ask for fewer."
        )
