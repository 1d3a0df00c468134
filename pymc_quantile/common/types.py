"""Type aliases shared by the package."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

if TYPE_CHECKING:
    import arviz as az
    import dask.dataframe
    import matplotlib.axes
    import xarray as xr
    from pytensor.tensor import TensorVariable

Array: TypeAlias = NDArray[Any]
"""A NumPy array. Docstrings give its shape, as in (draw, level)."""
Matrix: TypeAlias = Array | sparse.sparray
"""A dense or a sparse matrix."""
ArrayOrTensor: TypeAlias = "Array | TensorVariable"
"""A NumPy array or a PyTensor variable, for a formula that serves both."""
Column: TypeAlias = ArrayLike | pd.Series
"""One value a row. Where there is a table, text is the name of one of its columns."""
Table: TypeAlias = pd.DataFrame | Mapping[str, Column] | IntoFrame
"""A pandas, Polars or PyArrow table, or a dict of columns."""
Levels: TypeAlias = float | Sequence[float] | Array
"""One probability, or several."""
Point: TypeAlias = Literal["mean", "median"]
"""Which centre of the draws a table or a line shows."""
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.RandomState | None
Trace: TypeAlias = "az.InferenceData | xr.DataTree"
"""What `pm.sample` returns: the first under PyMC 5, and the second under PyMC 6."""
TraceGroups: TypeAlias = "dict[str, xr.Dataset]"
"""The groups of a trace, such as "posterior", by name."""
Settings: TypeAlias = dict[str, Any]
"""A dict of what JSON can hold."""
Options: TypeAlias = dict[str, Any]
"""Keyword arguments that are passed on, most often to PyMC or to Matplotlib."""
Pickled: TypeAlias = tuple[Callable[..., object], tuple[object, ...]]
"""What `__reduce__` returns: a function that rebuilds the object, and its arguments."""
Axes: TypeAlias = "matplotlib.axes.Axes"
DaskFrame: TypeAlias = "dask.dataframe.DataFrame"
