"""The robust prior, and the warning when another prior overrules the data."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pq
from tests.support import sample


def test_a_split_is_a_mixture_of_two_betas(interpreted, rng):
    prior = pq.QuantilePyramid.dist(depth=2, concentration="robust")
    knots = np.array([0.1, 0.4, 0.72])

    def law(method, split, a):
        return 0.6 * getattr(stats.uniform, method)(split) + 0.4 * getattr(stats.beta, method)(
            split, a / 2, a / 2
        )

    expected = law("pdf", 0.4, 2.5) * law("pdf", 0.25, 20) * law("pdf", 0.32 / 0.6, 20) / 0.24
    assert pm.logp(prior, knots).eval() == pytest.approx(np.log(expected))
    draws = pm.draw(pq.QuantilePyramid.dist(2, concentration="robust", size=4000), random_seed=rng)
    assert stats.kstest(draws[:, 0] / draws[:, 1], lambda v: law("cdf", v, 20)).pvalue > 0.001


def test_robust_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="Elsewhere, 2"):
        pq.copula_pyramid(np.zeros(7), concentration="robust")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
@pytest.mark.parametrize(("concentration", "cores"), [(None, 1), (None, 2), ("robust", 1)])
def test_a_vague_base_overrules_only_the_papers_prior(concentration, cores, rng, recwarn):
    """The first pyramid's values come from the base, and the second's are far narrower."""
    y = rng.normal(size=(2, 150)) * [[5], [0.5]]
    with pm.Model() as model:
        q = pq.QuantilePyramid("q", 3, concentration=concentration, shape=(2, 7))
        base = pm.Normal.dist(0, 5)
        pq.SubstituteLikelihood("y", q[np.arange(300) // 150], base=base, observed=y.ravel())
    idata = sample(model, draws=200, cores=cores)
    fit = pq.posterior(idata, "y", model=model)
    for name in "qy":  # one from the step, and one from the posterior
        text = f"{name!r} overrules the data in pyramid [1]"
        assert any(text in str(w.message) for w in recwarn) == (concentration is None)
    if concentration:
        table = fit.observation(-1).summary([0.125, 0.875])
        error = np.abs(table["mean"] - 0.5 * stats.norm.ppf([0.125, 0.875]))
        assert np.all(error < 3 * table["sd"]) and table["sd"].max() < 0.12
