"""A base for random variables that have settings as well as tensor inputs."""

from typing import Any

from pymc.distributions.distribution import SymbolicRandomVariable

from pymc_quantile.common.types import Tensor


class FormRV(SymbolicRandomVariable):
    """Keeps its `form`, a frozen record of the settings, whenever PyMC rebuilds the variable."""

    def __init__(self, *args: Any, form: Any, **kwargs: Any) -> None:
        self.form = form
        super().__init__(*args, **kwargs)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.rv_op(*args, form=self.form, **kwargs)
