"""Type aliases for PyTensor's graphs. They stand apart, since importing PyTensor is slow."""

from typing import TypeAlias

from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

Tensor: TypeAlias = TensorVariable
"""A symbolic array in a PyTensor graph."""
TensorLike: TypeAlias = TensorVariable | ArrayLike
"""A symbolic array, or numbers that PyTensor can turn into a constant one."""
