import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.distributions.graphs import INTERPRETED
from pymc_quantile.step.latent import find_copulas
from pymc_quantile.step.method import MOVES
from pymc_quantile.step.sampler import Sampler
from tests.support import assert_moments, assert_same_posterior, sample

Y = np.random.default_rng(0).beta(2, 4, 12)
GROUP = np.arange(12) % 3


def simple_model():
    with pm.Model() as model:
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), observed=Y)
    return model


def terms(kind, q):
    """Likelihoods around a random base, and other ways for the knots to enter a model."""
    base = pm.Normal.dist(pm.Normal("mu", 0.3, 0.2), pm.HalfNormal("sigma", 0.4))
    resolution = 0.1 if kind.startswith("rounded and") else None
    dist, kind = (
        pq.PyramidLikelihood.dist(q[GROUP], base=base, resolution=resolution),
        kind.removeprefix("rounded and "),
    )
    if kind == "censored":
        pm.Censored("y", dist, 0.2, 0.5, observed=Y.clip(0.2, 0.5))
    elif kind.startswith("truncated"):
        pm.Truncated("y", dist, 0.0, None if kind.endswith("below") else 1.0, observed=Y)
    elif kind == "missing":
        pq.PyramidLikelihood(
            "y", q[GROUP], base=base, observed=np.where(np.arange(12) < 2, np.nan, Y)
        )
    elif kind == "rounded":
        pq.PyramidLikelihood(
            "y", q[GROUP], base=base, resolution=0.1, weights=1 + GROUP, observed=Y
        )
    else:
        pq.SubstituteLikelihood("y", q[GROUP], base=base, observed=Y)
    if kind == "two kinds":
        pq.PyramidLikelihood("also", q[0], observed=Y[:4])
    elif kind == "two substitutes":
        pq.SubstituteLikelihood("also", q[0], observed=Y[:4])
    elif kind == "potential":
        pm.Potential("also", -50 * q[1, 1])
    elif kind == "knots in the base":
        pq.PyramidLikelihood("also", q[0], base=pm.Normal.dist(q[1, 0], 1), observed=Y)
    elif kind == "knots in a prior":
        pq.PyramidLikelihood(
            "also", pq.QuantilePyramid("r", 2, concentration=10 * q[0, 0]), observed=Y
        )


COMPILED = [
    "substitute",
    "censored",
    "truncated",
    "truncated below",
    "missing",
    "rounded",
    "rounded and censored",
    "rounded and truncated",
    "two kinds",
]


@pytest.mark.filterwarnings("ignore:.*imputed")
@pytest.mark.parametrize(
    "kind", [*COMPILED, "two substitutes", "potential", "knots in the base", "knots in a prior"]
)
def test_the_sampler_scores_exactly_the_models_density(kind, rng):
    with pm.Model() as model:
        terms(kind, pq.QuantilePyramid("q", 2, concentration=pm.Gamma("a", 8, 1), shape=(3, 3)))
    start = initial(model)
    sampler = Sampler(model, model.value_vars, start, ("subtree",), True, {"mode": INTERPRETED})
    assert sampler.is_compiled == (kind in COMPILED)
    logp = model.compile_fn(model.logp(), mode=INTERPRETED)
    jacobian = model.compile_fn(
        model.logp(model["q"]) - model.logp(model["q"], jacobian=False),
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode=INTERPRETED,
    )
    for _ in range(4):
        point = {name: np.asarray(x + rng.normal(0, 0.2, x.shape)) for name, x in start.items()}
        with np.errstate(all="ignore"):
            assert sampler.log_density(sampler.begin(point)) == pytest.approx(
                logp(point) - jacobian(point)
            )


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    "base",
    [
        lambda m, s: pm.StudentT.dist(4, mu=m, sigma=s),
        lambda m, s: pm.Logistic.dist(m, s),
        lambda m, s: pm.LogNormal.dist(m, s),
        lambda m, s: pm.Gamma.dist(2 * s, pt.exp(-m)),
        lambda m, s: pm.Weibull.dist(2 * s, pt.exp(m)),
    ],
    ids=["StudentT", "Logistic", "LogNormal", "Gamma", "Weibull"],
)
def test_interweaving_holds_the_quantiles_of_other_bases(base):
    with pm.Model() as model:
        dist = base(pm.Normal("m"), pm.LogNormal("s"))
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), base=dist, observed=Y)
    old = model.initial_point() | {"s_log__": np.array(0.0)}
    new = old | {"m": np.array(-0.3), "s_log__": np.array(0.2)}
    sampler = Sampler(model, model.value_vars, old, MOVES, True, {})
    before, after, carry = sampler.begin(old), sampler.begin(new), sampler.moves[1].carries[0]
    knots, jacobian = carry(before.knots[0], before.values, after.values)
    quantiles = pm.icdf(base(0.0, 1.0), before.knots[0][0, 1:-1]).eval()
    np.testing.assert_allclose(
        pm.icdf(base(-0.3, np.exp(0.2)), knots[0, 1:-1]).eval(), quantiles, atol=1e-6
    )
    ahead, behind = (
        carry(before.knots[0] + h, before.values, after.values)[0] for h in (1e-4, -1e-4)
    )
    assert jacobian == pytest.approx(np.log((ahead - behind)[0, 1:-1] / 2e-4).sum(), abs=1e-4)


@pytest.mark.usefixtures("interpreted")
def test_the_law_of_autoregressive_normals_is_read_from_the_graph():
    with pm.Model() as model:
        z = pm.AR("z", [0.8], sigma=0.6, init_dist=pm.Normal.dist(), ar_order=1, shape=(7, 3))
        pq.PyramidLikelihood("y", pq.copula_pyramid(z.T)[GROUP], observed=Y)
    point = model.initial_point()
    (copula,) = find_copulas(model, model.value_vars, point, {})
    root, lags = copula.probe(point).root, np.abs(np.subtract.outer(range(3), range(3)))
    np.testing.assert_allclose(root @ root.mT, [0.8**lags] * 7, atol=1e-6)


def initial(model):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return model.initial_point(0)


def test_a_potential_is_honoured():
    with pm.Model():
        q = pq.QuantilePyramid("q", 1, concentration=2)
        pq.SubstituteLikelihood("y", q, observed=Y)
        pm.Potential("pull", -200 * (q[0] - 0.6) ** 2)
        draws = sample()["posterior"]["q"]
    grid = np.linspace(0, 1, 20001)
    weights = stats.binom.pmf((grid[:, None] > Y).sum(axis=1), 12, 0.5) * np.exp(
        -200 * (grid - 0.6) ** 2
    )
    mean = np.average(grid, weights=weights)
    assert_moments(draws, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


def test_compiled_and_general_paths_agree():
    with pm.Model():
        base = pm.Normal.dist(
            pm.Normal("mu", 0.3, 0.2) + pm.Normal("b", 0, 0.1) * GROUP, pm.HalfNormal("sigma", 0.4)
        )
        pm.Censored(
            "y",
            pq.PyramidLikelihood.dist(pq.QuantilePyramid("q", 2), base=base),
            None,
            0.5,
            observed=Y.clip(0, 0.5),
        )
        fast, general = (
            pq.PyramidStep(rounds=4),
            pq.PyramidStep(compiled=False, rounds=4, moves=["subtree"]),
        )
        assert fast.is_compiled and not general.is_compiled
        fits = [sample(step=step, draws=700)["posterior"] for step in (fast, general)]
    for name in ("q", "mu", "b", "sigma"):
        assert_same_posterior(*(fit[name].values for fit in fits))


def test_copula_matches_importance_sampling(rng):
    y, group = np.append(Y[:6], 1 - Y[6:]), np.arange(12) // 6
    with pm.Model():
        rho, z = pm.Uniform("rho", -0.9, 0.9), pm.Normal("z", shape=(2, 3))
        normals = pt.stack([z[0], rho * z[0] + pt.sqrt(1 - rho**2) * z[1]])
        pq.PyramidLikelihood(
            "y", pm.Deterministic("q", pq.copula_pyramid(normals))[group], observed=y
        )
        idata = sample(draws=600, tune=200)
    assert idata["sample_stats"]["accept_copula"].mean() > 0.95

    rho, (first, second) = rng.uniform(-0.9, 0.9, (200_000, 1)), rng.normal(size=(2, 200_000, 3))
    shapes = np.array([10, 1.25, 10])
    v = stats.beta.ppf(
        stats.norm.cdf([first, rho * first + np.sqrt(1 - rho**2) * second]), shapes, shapes
    )
    knots = np.stack(
        [v[..., 0] * v[..., 1], v[..., 1], v[..., 1] + (1 - v[..., 1]) * v[..., 2]], axis=-1
    )
    widths = np.diff(knots, prepend=0, append=1)
    weights = np.prod(
        [1 / widths[g, np.arange(200_000), (knots[g] < x).sum(axis=1)] for x, g in zip(y, group)],
        axis=0,
    )
    for name, values in (("q", knots.swapaxes(0, 1)), ("rho", rho[:, 0])):
        mean = np.average(values, axis=0, weights=weights)
        assert_moments(
            idata["posterior"][name],
            mean,
            np.average((values - mean) ** 2, axis=0, weights=weights) ** 0.5,
        )


def test_assignment_outside_a_model_context_leaves_other_variables_alone():
    with pm.Model() as model:
        q = pq.QuantilePyramid("q", 2, concentration=pm.HalfNormal("a"))
        pq.PyramidLikelihood("y", q, base=pm.Normal.dist(pm.Normal("mu"), 1), observed=Y)
        pq.PyramidLikelihood(
            "z", pq.QuantilePyramid("smooth", 2), interpolation="smooth", observed=Y
        )
    chosen = {
        step: {model.values_to_rvs[v].name for v in values}
        for step, values in assign_step_methods(model)[1].items()
    }
    assert chosen == {pq.PyramidStep: {"q", "mu"}, pm.NUTS: {"a", "smooth"}}


def test_a_seed_fixes_the_draws_in_sequence_under_fork_and_under_spawn():
    model, options = simple_model(), {"draws": 20, "tune": 120}
    first = sample(model, progressbar=True, **options)
    for context in ("fork", "spawn"):
        again = sample(model, cores=2, mp_ctx=context, **options)
        np.testing.assert_array_equal(first["posterior"]["q"], again["posterior"]["q"])
    assert not np.array_equal(
        first["posterior"]["q"], sample(model, random_seed=1, **options)["posterior"]["q"]
    )
    assert 0.2 < first["sample_stats"]["accept_subtree"].mean() < 0.4


def test_tuning_stops():
    model = simple_model()
    step, point = pq.PyramidStep(model=model, rng=0), initial(model)
    for _ in range(60):
        point, _ = step.step(point)
    step.stop_tuning()

    def draws():
        step.rng = np.random.default_rng(1)
        return [step.step(point)[0]["q_stickbreaking__"] for _ in range(100)]

    np.testing.assert_array_equal(draws(), draws())


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_external_nuts_is_refused(sampler):
    with pytest.raises(ValueError, match="differentiable"):
        sample(simple_model(), nuts_sampler=sampler)


@pytest.mark.parametrize("options", [{"moves": ["jump"]}, {"moves": []}, {"rounds": 0}])
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        pq.PyramidStep(model=simple_model(), **options)
