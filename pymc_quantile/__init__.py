"""Bayesian inference on quantiles for PyMC, by Hjort and Walker's quantile pyramids.

Each name is imported on first use, so that a regression need not wait for PyMC.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.metadata import version
from typing import TYPE_CHECKING

_HOMES = {
    "regression.calibrated.comparison": ["compare_quantiles"],
    "regression.calibrated.transform": ["calibrate"],
    "common.checks": ["ConvergenceWarning"],
    "reporting.labels": ["summarize"],
    "pyramids.brackets.published": ["brackets_from_quantiles"],
    "pyramids.distributions.copula": ["copula_pyramid"],
    "pyramids.distributions.likelihood": ["PyramidLikelihood", "SubstituteLikelihood"],
    "pyramids.distributions.pyramid": ["QuantilePyramid"],
    "loading": ["load"],
    "pyramids.normal_centred.distribution": ["PyramidNormal"],
    "pyramids.one_sample.elicitation": ["elicit"],
    "pyramids.one_sample.fit": ["fit_quantiles"],
    "pyramids.one_sample.large_sample": ["bernstein_von_mises"],
    "pyramids.one_sample.priors": [
        "default_depth",
        "limit_properties",
        "max_density_bound",
        "prior",
    ],
    "regression.fit": ["fit_regression"],
    "regression.joint.distribution": ["PyramidRegression", "curve_priors"],
    "regression.result": ["QuantileRegression"],
    "regression.comparison": ["coefficient_table"],
    "pyramids.results.comparison": [
        "comparison_distribution",
        "plot_comparison",
        "plot_shift",
        "shift_function",
    ],
    "pyramids.results.extraction": ["posterior"],
    "pyramids.results.grouped": ["GroupedQuantiles"],
    "pyramids.results.posterior": ["QuantilePosterior"],
    "pyramids.step.method": ["PyramidStep"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

if TYPE_CHECKING:  # for editors and the API reference
    from pymc_quantile import datasets as datasets
    from pymc_quantile.common.checks import ConvergenceWarning as ConvergenceWarning
    from pymc_quantile.loading import load as load
    from pymc_quantile.pyramids.brackets.published import (
        brackets_from_quantiles as brackets_from_quantiles,
    )
    from pymc_quantile.pyramids.distributions.copula import copula_pyramid as copula_pyramid
    from pymc_quantile.pyramids.distributions.likelihood import (
        PyramidLikelihood as PyramidLikelihood,
    )
    from pymc_quantile.pyramids.distributions.likelihood import (
        SubstituteLikelihood as SubstituteLikelihood,
    )
    from pymc_quantile.pyramids.distributions.pyramid import QuantilePyramid as QuantilePyramid
    from pymc_quantile.pyramids.normal_centred.distribution import PyramidNormal as PyramidNormal
    from pymc_quantile.pyramids.one_sample.elicitation import elicit as elicit
    from pymc_quantile.pyramids.one_sample.fit import fit_quantiles as fit_quantiles
    from pymc_quantile.pyramids.one_sample.large_sample import (
        bernstein_von_mises as bernstein_von_mises,
    )
    from pymc_quantile.pyramids.one_sample.priors import default_depth as default_depth
    from pymc_quantile.pyramids.one_sample.priors import limit_properties as limit_properties
    from pymc_quantile.pyramids.one_sample.priors import max_density_bound as max_density_bound
    from pymc_quantile.pyramids.one_sample.priors import prior as prior
    from pymc_quantile.pyramids.results.comparison import (
        comparison_distribution as comparison_distribution,
    )
    from pymc_quantile.pyramids.results.comparison import plot_comparison as plot_comparison
    from pymc_quantile.pyramids.results.comparison import plot_shift as plot_shift
    from pymc_quantile.pyramids.results.comparison import shift_function as shift_function
    from pymc_quantile.pyramids.results.extraction import posterior as posterior
    from pymc_quantile.pyramids.results.grouped import GroupedQuantiles as GroupedQuantiles
    from pymc_quantile.pyramids.results.posterior import QuantilePosterior as QuantilePosterior
    from pymc_quantile.pyramids.step.method import PyramidStep as PyramidStep
    from pymc_quantile.regression.calibrated.comparison import (
        compare_quantiles as compare_quantiles,
    )
    from pymc_quantile.regression.calibrated.transform import calibrate as calibrate
    from pymc_quantile.regression.comparison import coefficient_table as coefficient_table
    from pymc_quantile.regression.fit import fit_regression as fit_regression
    from pymc_quantile.regression.joint.distribution import PyramidRegression as PyramidRegression
    from pymc_quantile.regression.joint.distribution import curve_priors as curve_priors
    from pymc_quantile.regression.result import QuantileRegression as QuantileRegression
    from pymc_quantile.reporting.labels import summarize as summarize

__version__ = version("pymc-quantile")
__all__ = sorted([*_HOME_OF, "datasets"])


def __getattr__(name: str) -> object:
    """Import a public name or a module on its first use."""
    if name in _HOME_OF:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
        return globals()[name]
    try:
        if not name.startswith("_"):
            return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if error.name != f"{__name__}.{name}":
            raise
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


class _OldPaths:
    """Python asks this last, for a module that it has not found."""

    @staticmethod
    def find_spec(name: str, *_: object) -> ModuleSpec | None:
        """Return how to import a module of ours that has moved, or None for any other."""
        if not name.startswith(f"{__name__}."):
            return None
        return import_module(f"{__name__}.legacy.paths").find_spec(name)


sys.meta_path.append(_OldPaths)  # type: ignore[arg-type]
