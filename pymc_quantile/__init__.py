"""Bayesian inference on quantiles for PyMC, by Hjort and Walker's quantile pyramids."""

from importlib.metadata import version

from pymc_quantile import datasets, moved
from pymc_quantile.calibrated.comparison import compare_quantiles
from pymc_quantile.calibrated.transform import calibrate
from pymc_quantile.common.checks import ConvergenceWarning
from pymc_quantile.distributions.copula import copula_pyramid
from pymc_quantile.distributions.likelihood import PyramidLikelihood, SubstituteLikelihood
from pymc_quantile.distributions.pyramid import QuantilePyramid
from pymc_quantile.loading import load
from pymc_quantile.normal_centred.distribution import PyramidNormal
from pymc_quantile.one_sample.elicitation import elicit
from pymc_quantile.one_sample.fit import fit_quantiles
from pymc_quantile.one_sample.large_sample import bernstein_von_mises
from pymc_quantile.one_sample.priors import (
    default_depth,
    limit_properties,
    max_density_bound,
    prior,
)
from pymc_quantile.regression.fit import fit_regression
from pymc_quantile.regression.joint.distribution import PyramidRegression, curve_priors
from pymc_quantile.regression.result import QuantileRegression
from pymc_quantile.results.comparison import (
    comparison_distribution,
    plot_comparison,
    plot_shift,
    shift_function,
)
from pymc_quantile.results.extraction import posterior
from pymc_quantile.results.posterior import QuantilePosterior
from pymc_quantile.step.method import PyramidStep

moved.register()

__version__ = version("pymc-quantile")
__all__ = [
    "ConvergenceWarning",
    "PyramidLikelihood",
    "PyramidNormal",
    "PyramidRegression",
    "PyramidStep",
    "QuantilePosterior",
    "QuantilePyramid",
    "QuantileRegression",
    "SubstituteLikelihood",
    "bernstein_von_mises",
    "calibrate",
    "compare_quantiles",
    "comparison_distribution",
    "copula_pyramid",
    "curve_priors",
    "datasets",
    "default_depth",
    "elicit",
    "fit_quantiles",
    "fit_regression",
    "limit_properties",
    "load",
    "max_density_bound",
    "plot_comparison",
    "plot_shift",
    "posterior",
    "prior",
    "shift_function",
]
