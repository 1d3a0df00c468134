"""Draw the knots of one sample by `PyramidStep`, for censoring and for options of `pm.sample`."""

import numpy as np
import pymc as pm

from pymc_quantile.common import checks
from pymc_quantile.common.types import Options, Trace
from pymc_quantile.interop import internals
from pymc_quantile.pyramids.distributions.likelihood import PyramidLikelihood, SubstituteLikelihood
from pymc_quantile.pyramids.distributions.pyramid import QuantilePyramid
from pymc_quantile.pyramids.maths.tree import Tree
from pymc_quantile.pyramids.maths.unit_sample import UnitSample
from pymc_quantile.pyramids.step.method import PyramidStep
from pymc_quantile.samples.seeds import mixed_seed


def run_chains(sample: UnitSample, tree: Tree, sample_kwargs: Options) -> Trace:
    """Return what `pm.sample` does, for the flat pyramid on this tree."""
    options = {"chains": 4, "tune": 300, "cores": 1, "compute_convergence_checks": False}
    if "quiet" not in sample_kwargs and not sample_kwargs.get("progressbar", True):
        options["quiet"] = True

    # The moves are compiled already, and the rest of the graph runs too seldom to repay compiling.
    with internals.interpreted():
        model = _build_model(sample, tree)
        step = PyramidStep(model=model, moves=None if sample.censored else ["subtree"])
        seed = {"random_seed": mixed_seed(sample_kwargs.get("random_seed"), sample.bins)}
        return pm.sample(model=model, **({"step": step} | options | sample_kwargs | seed))


def _build_model(sample: UnitSample, tree: Tree) -> pm.Model:
    """Return the model of the flat pyramid on this tree, for a sample on the unit interval."""
    with pm.Model(model=None) as model, checks.quietly():  # `prepare` dealt with ties.
        # One pseudo-observation a cell makes the prior flat on the ordered knots.
        q = QuantilePyramid(
            "q",
            levels=tree.levels,
            concentration=tree.as_argument(tree.right - tree.left),
            center=np.arange(1, tree.size + 1) / (tree.size + 1),
            dims="level",
            initval=tree.levels,
            default_transform=None,  # The step works on the knots themselves.
        )
        likelihood = PyramidLikelihood if sample.censored else SubstituteLikelihood
        likelihood(
            "base_cdf",
            q,
            resolution=sample.upper - sample.lower,
            weights=sample.weights,
            observed=(sample.lower + sample.upper) / 2,
        )
    return model
