"""What we read of Bambi's models, and the versions of Bambi that we can read."""

import importlib
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array

_SERIES = (0, 21)  # as the extra `bambi` in pyproject.toml has it
_CURE = 'Install "pymc-quantile[bambi]", which needs Python 3.12 or later.'
_SPECIAL = ("censored", "truncated", "constrained", "weighted")


def imported_bambi() -> ModuleType:
    """Return Bambi. An earlier series than ours is refused, and a later one gets a warning."""
    try:
        bambi = importlib.import_module("bambi")
    except ModuleNotFoundError as error:
        if error.name != "bambi":
            raise
        raise ImportError(f"This needs Bambi. {_CURE}") from error
    series = tuple(map(int, bambi.__version__.split(".")[:2]))
    needed = f"pymc-quantile works with Bambi {_SERIES[0]}.{_SERIES[1]}"
    if series < _SERIES:
        raise ImportError(f"{needed}, and this is {bambi.__version__}. {_CURE}")
    if series > _SERIES:
        warn(f"{needed}, and may misread the models of {bambi.__version__}. {_CURE}")
    return bambi


def name_in_trace(part: Any) -> str:
    """Return the name that a term or a parameter of Bambi's has in a trace."""
    return part.alias or part.name


def kept_rows(model: Any) -> Array:
    """Return which rows of a Bambi model's data it fits. `dropna` leaves out incomplete ones."""
    used = model.parameters[model.family.likelihood.parent].design.data.columns
    return model.data[used].notna().all(axis=1).to_numpy()


class ResponseTerm(NamedTuple):
    """A Bambi model's responses `y`, with each row's bounds and weight.

    The `kind` is "plain", or the call that the formula's left side makes, such as "censored".
    """

    kind: str
    y: Array
    lower: Array
    upper: Array
    weights: Array

    @classmethod
    def of(cls, name: str, data: Array) -> "ResponseTerm":
        """Read the data of the response term with this name."""
        y, *others = np.asarray(data, float).reshape(len(data), -1).T.copy()
        kind = name.partition("(")[0] if others else "plain"
        unbounded = np.full(len(y), np.inf)
        plain = cls(kind, y, -unbounded, unbounded, np.ones(len(y)))
        if kind == "plain":
            return plain
        if kind not in _SPECIAL or (kind == "censored" and len(others) > 1):
            raise ValueError(
                f"The response {name} has several columns, or lies in intervals. Give one value "
                "a row, which may be censored on the left or on the right."
            )
        if kind == "weighted":
            return plain._replace(weights=others[0])
        if kind == "censored":
            (sides,) = others
            others = [np.where(sides < 0, y, -np.inf), np.where(sides > 0, y, np.inf)]
        return plain._replace(lower=others[0], upper=others[1])

    @classmethod
    def of_model(cls, model: Any, data: pd.DataFrame | None = None) -> "ResponseTerm":
        """Read the responses that a Bambi model fits, or those in new `data`."""
        term = model.response_term
        return cls.of(term.name, term.term.data if data is None else term.evaluate_new_data(data))
