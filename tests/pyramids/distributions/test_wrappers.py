"""Each of our options inside each of PyMC's wrappers and model transforms: right, or refused."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from scipy import integrate, stats

import pymc_quantile as pq
from tests.support import assert_mean, slow_after, value

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("ignore")]
KNOTS = np.array([0.2, 0.55, 0.8])
LEVELS = [0.25, 0.5, 0.75]
CURVE = {"spacing": [0.7, 0.5, 0.9], "variation": np.zeros((3, 1)), "tails": [0.1, 0.1]}


def pyramid(make, mu, **options):
    """Return the exact likelihood round a normal base, built by `make`."""
    return make(pq.PyramidLikelihood, KNOTS, base=pm.Normal.dist(mu, 1.5), levels=LEVELS, **options)


LAWS = {
    "linear": pyramid,
    "smooth": lambda make, mu, **options: pyramid(make, mu, interpolation="smooth", **options),
    "anchored": lambda make, mu, **options: pyramid(make, mu, anchor=0.6, **options),
    "normal": lambda make, mu, **o: make(
        pq.PyramidNormal, mu, 1.5, knots=KNOTS, levels=LEVELS, **o
    ),
    "regression": lambda make, mu, **o: make(
        pq.PyramidRegression,
        mu,
        np.zeros((np.prod(o.pop("rows", 1)), 1)),
        **CURVE,
        levels=LEVELS,
        **o,
    ),
}
WEIGHTED = [name for name in LAWS if name != "normal"]
WRAPPERS = {
    "censored": lambda dist: pm.Censored.dist(dist, -1.5, 1.0),
    "truncated": lambda dist: pm.Truncated.dist(dist, -1.5, 1.0),
    "truncated below": lambda dist: pm.Truncated.dist(dist, -1.5),
    "truncated above": lambda dist: pm.Truncated.dist(dist, upper=1.0),
    "mixture": lambda dist: pm.Mixture.dist([0.3, 0.7], [dist, dist]),
}


def dist(law, **options):
    """Return one of the `LAWS` as an unnamed distribution centred at zero."""
    return LAWS[law](lambda kind, *args, **keywords: kind.dist(*args, **keywords), 0.0, **options)


def named(law, mu, rows, **options):
    """Add one of the `LAWS` to the model as "y"."""
    options |= {"rows": rows} if law == "regression" else {}
    return LAWS[law](lambda kind, *args, **keywords: kind("y", *args, **keywords), mu, **options)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("law", slow_after(1, LAWS))
def test_rounded_probabilities_are_those_of_the_unrounded_law(law, wrapper):
    grid = np.arange(-30, 30.1, 0.5)
    masses = np.diff(np.exp(value(pm.logcdf(dist(law), np.append(grid, 30.5) - 0.25))))
    is_low = (grid < -1.5) & (wrapper in ("censored", "truncated", "truncated below"))
    is_high = (grid > 1) & (wrapper in ("censored", "truncated", "truncated above"))
    if wrapper == "censored":
        masses += (grid == -1.5) * masses[is_low].sum() + (grid == 1) * masses[is_high].sum()
    masses[is_low | is_high] = 0
    wrapped = WRAPPERS[wrapper](dist(law, resolution=0.5))
    np.testing.assert_allclose(
        np.exp(value(pm.logp(wrapped, grid))), masses / masses.sum(), atol=1e-6
    )
    draws = pm.draw(pm.distributions.shape_utils.change_dist_size(wrapped, 1500), random_seed=0)
    assert_mean(1.0 * (draws[None, :, None] == [-1.5, 1]), masses[[57, 62]] / masses.sum())


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("law", slow_after(1, LAWS))
def test_densities_integrate_to_one(law, wrapper):
    wrapped = WRAPPERS[wrapper](dist(law))
    grid = np.arange(-30, 30, 0.002) + 0.001
    total = integrate.trapezoid(np.exp(value(pm.logp(wrapped, grid))), grid)
    ends = np.exp(value(pm.logp(wrapped, [-1.5, 1.0]))).sum() if wrapper == "censored" else 0
    assert total + ends == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("law", [*WEIGHTED, "substitute"])
def test_weights_and_the_substitute_are_refused_in_wrappers(law, wrapper):
    with pytest.raises(
        ValueError, match="SubstituteLikelihood" if law == "substitute" else "`weights`"
    ):
        inner = (
            pq.SubstituteLikelihood.dist(KNOTS, levels=LEVELS)
            if law == "substitute"
            else dist(law, weights=3.0)
        )
        pm.logp(WRAPPERS[wrapper](inner), 0.3)


@pytest.mark.parametrize("law", WEIGHTED)
def test_an_imputed_row_is_one_draw_whatever_its_weight(law):
    with pm.Model() as model:
        named(law, 0.0, 3, weights=[2.0, 15, 3], observed=[0.3, np.nan, -1])
    logp = model.compile_logp()({"y_unobserved": np.array([0.7])})
    assert logp == pytest.approx(value(pm.logp(dist(law), [0.3, 0.7, -1])) @ [2, 1, 3])


TRANSFORMS = {
    "do": lambda model: pm.do(model, {"shift": 0.0}),
    "observe": lambda model: pm.observe(pm.do(model, {"shift": 0.0}), {"y": [0.5, 0, -1]}),
    "set_data": lambda model: pm.set_data({"shift": 0.0}, model=model) or model,
    "freeze": lambda model: freeze_dims_and_data(TRANSFORMS["set_data"](model)),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("law", slow_after(1, LAWS))
def test_model_transforms_keep_the_density_and_the_step(law, transform):
    y = np.array([0.5, 0, -1])
    options = {"resolution": 0.5}
    weights = np.ones(3)
    if law in WEIGHTED:
        weights = np.array([1.0, 2, 3])
        options["weights"] = weights
    with pm.Model() as model:
        data = {"shape": 3} if transform == "observe" else {"observed": y}
        named(law, pm.Normal("mu") + pm.Data("shift", 5.0), 3, **options, **data)
    model = TRANSFORMS[transform](model)
    expected = value(pm.logp(dist(law, resolution=0.5), y - 0.2)) @ weights + stats.norm.logpdf(0.2)
    assert model.compile_logp()({"mu": 0.2}) == pytest.approx(expected)
    step = pq.PyramidStep if law in ("linear", "anchored") else pm.NUTS
    assert list(assign_step_methods(model)[1]) == [step]


@pytest.mark.parametrize("by_group", [False, True])
def test_do_reaches_a_deterministic_between_the_pyramid_and_the_likelihood(by_group):
    with pm.Model() as model:
        q = pq.QuantilePyramid("q", depth=2, shape=(2, 3))
        knots = pm.Deterministic("knots", q[[1, 0]] if by_group else q)
        pq.PyramidLikelihood("y", knots[[0, 1, 1]], observed=[0.1, 0.2, 0.9])
    assert pq.PyramidStep(model=model).is_compiled
    done = pm.do(model, {"knots": np.array([[0.25, 0.5, 0.75], [0.1, 0.3, 0.5]])})
    np.testing.assert_allclose(value(done.logp(done["y"], sum=False)[0]), np.log([1, 1.25, 0.5]))


@pytest.mark.parametrize("family", ["beta", "median_dirichlet"])
def test_the_centre_follows_set_data(family):
    with pm.Model():
        center = pm.Beta.dist(pm.Data("a", 1.0), 1)
        q = pq.QuantilePyramid(
            "q", 1, concentration=50, center=center, family=family, shape=(500, 1)
        )
        pm.set_data({"a": 8.0})
    assert_mean(pm.draw(q, random_seed=1)[None], 0.5 ** (1 / 8))


@pytest.mark.slow
def test_the_step_leaves_another_custom_steps_variable_alone():
    class Trees(BlockedStep):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL if var.name == "forest" else Competence.INCOMPATIBLE

    with pm.Model() as model:
        q = pq.QuantilePyramid("q", 2, concentration=(forest := pm.HalfNormal("forest")))
        pq.PyramidLikelihood(
            "y", q, base=pm.Normal.dist(forest, pm.HalfNormal("s")), observed=[0, 1]
        )
    STEP_METHODS.append(Trees)
    try:
        chosen = assign_step_methods(model)[1]
        step = pq.PyramidStep(model=model)
    finally:
        STEP_METHODS.remove(Trees)
    assert [value.name for value in chosen[Trees]] == ["forest_log__"]
    assert set(step._sampler._parameters.dtypes) == {"s_log__"}
