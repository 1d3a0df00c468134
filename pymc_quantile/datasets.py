"""Two small public data sets, for examples."""

from importlib.resources import files

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    """Read one of the package's CSV files."""
    with (files("pymc_quantile") / "data" / name).open() as file:
        return pd.read_csv(file)


def old_faithful() -> pd.DataFrame:
    """Return 272 eruptions of the Old Faithful geyser: `eruptions` and `waiting`, in minutes.

    From Azzalini and Bowman (1990) and Härdle (1991), as in R's `datasets::faithful`. Taken from
    the plotnine package, under the MIT licence.

    Examples
    --------
    >>> pq.datasets.old_faithful().shape
    (272, 2)
    """
    return _read("old_faithful.csv")


def engel() -> pd.DataFrame:
    """Return Engel's 235 Belgian households: annual `income`, and `foodexp` spent on food.

    From Koenker and Bassett (1982). Taken from the statsmodels package; public domain.

    Examples
    --------
    >>> list(pq.datasets.engel())
    ['income', 'foodexp']
    """
    return _read("engel.csv")
