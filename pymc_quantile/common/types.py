"""Type aliases shared by the package."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

if TYPE_CHECKING:
    import arviz as az
    import matplotlib.axes
    import xarray as xr

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Array | sparse.sparray
Tensor: TypeAlias = Any
"""A PyTensor variable, or an array where a formula serves both."""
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
Settings: TypeAlias = dict[str, Any]
"""What JSON can hold."""
Axes: TypeAlias = "matplotlib.axes.Axes"
