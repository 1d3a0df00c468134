"""`PyramidStep` inside `pm.sample`: its assignment, seeds, tuning and other terms."""

import pickle
import signal
import threading

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.state import equal_dataclass_values
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.step.latent import find_copulas
from tests.support import assert_moments, assert_same_posterior, sample

Y = np.random.default_rng(0).beta(2, 4, 12)
GROUP = np.arange(12) % 3


def simple_model():
    """Return a pyramid of three knots under the exact likelihood."""
    with pm.Model() as model:
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), observed=Y)
    return model


@pytest.mark.usefixtures("interpreted")
def test_the_law_of_autoregressive_normals_is_read_from_the_graph():
    with pm.Model() as model:
        z = pm.AR("z", [0.8], sigma=0.6, init_dist=pm.Normal.dist(), ar_order=1, shape=(7, 3))
        pq.PyramidLikelihood("y", pq.copula_pyramid(z.T)[GROUP], observed=Y)
    point = model.initial_point()
    (copula,) = find_copulas(model, model.value_vars, point, {})
    law = copula.probe(point)
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    np.testing.assert_allclose(np.linalg.inv(law.precision), [0.8**lags], atol=1e-6)
    assert law.mean.shape == (7, 3)


def initial(model):
    """Return a model's initial point, without compiling."""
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


@pytest.mark.slow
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
        fast = pq.PyramidStep(rounds=4)
        general = pq.PyramidStep(compiled=False, rounds=4, moves=["subtree"])
        assert fast.is_compiled and not general.is_compiled
        fits = [sample(step=step, draws=700)["posterior"] for step in (fast, general)]
    for name in ("q", "mu", "b", "sigma"):
        assert_same_posterior(*(fit[name].values for fit in fits))


@pytest.mark.parametrize("pull", [0, 3], ids=["Gaussian", "not Gaussian"])
@pytest.mark.slow
def test_copula_matches_importance_sampling(pull, rng):
    y = np.append(Y[:6], 1 - Y[6:])
    group = np.arange(12) // 6
    with pm.Model():
        rho = pm.Uniform("rho", -0.9, 0.9)
        z = pm.Normal("z", shape=(2, 3))
        normals = pt.stack([z[0], rho * z[0] + pt.sqrt(1 - rho**2) * z[1]])
        pm.Potential("pull", -pm.Data("strength", float(pull)) * z[0, 0] ** 4)
        pq.PyramidLikelihood(
            "y", pm.Deterministic("q", pq.copula_pyramid(normals))[group], observed=y
        )
        idata = sample(draws=600, tune=200)
    assert (idata["sample_stats"]["accept_copula"].mean() > 0.99) == (not pull)

    rho = rng.uniform(-0.9, 0.9, (200_000, 1))
    first, second = rng.normal(size=(2, 200_000, 3))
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
    ) * np.exp(-pull * first[:, 0] ** 4)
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


@pytest.mark.slow
def test_a_seed_fixes_the_draws_in_sequence_under_fork_and_under_spawn():
    model = simple_model()
    options = {"draws": 20, "tune": 120}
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
    step = pq.PyramidStep(model=model, rng=0)
    point = initial(model)
    for _ in range(60):
        point, _ = step.step(point)
    step.stop_tuning()

    def draws():
        step.rng = np.random.default_rng(1)
        return [step.step(point)[0]["q_stickbreaking__"] for _ in range(100)]

    np.testing.assert_array_equal(draws(), draws())


@pytest.mark.usefixtures("interruptible")
@pytest.mark.slow
def test_ctrl_c_crosses_the_kernels():
    with pm.Model() as model:
        base = pm.Normal.dist(pm.Normal("mu"), 1)
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), base=base, observed=Y)
        step = pq.PyramidStep()
        point = initial(model)
    step.step(point)
    step.rounds = 200_000
    for _ in range(3):  # It may arrive in the kernel, or in the graph that the kernel calls.
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            step.step(point)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_external_nuts_is_refused(sampler):
    with pytest.raises(ValueError, match="differentiable"):
        sample(simple_model(), nuts_sampler=sampler)


@pytest.mark.parametrize("options", [{"moves": ["jump"]}, {"moves": []}, {"rounds": 0}])
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        pq.PyramidStep(model=simple_model(), **options)


@pytest.mark.parametrize("is_tuning", [True, False])
def test_its_sampling_state_repeats_the_draws_in_another_step(is_tuning, rng):
    with pm.Model() as model:
        base = pm.Normal.dist(pm.Normal("mu"), 1)
        q = pq.QuantilePyramid("q", depth=2, concentration=2)
        pq.PyramidLikelihood("y", q, base=base, observed=rng.normal(size=50))
        first, second = (pq.PyramidStep(rng=seed) for seed in (1, 2))

    def run(step, point, draws):
        for _ in range(draws):
            point, _ = step.step(point)
        return point

    start = run(first, model.initial_point(), 45)
    if not is_tuning:
        first.stop_tuning()
    second.sampling_state = first.sampling_state
    assert equal_dataclass_values(second.sampling_state, first.sampling_state)
    np.testing.assert_equal(run(second, start, 10), run(first, start, 10))


@pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
def test_a_prior_that_overrules_a_group_names_it_once_for_all_chains(rng):
    group = np.arange(200) % 2
    with pm.Model(coords={"school": ["north", "south"]}):
        q = pq.QuantilePyramid("q", depth=1, concentration=400, dims=("school", "level"))
        y = rng.normal(size=200) + 1.5 * group
        pq.PyramidLikelihood("y", q[group], base=pm.Normal.dist(), observed=y)
        with pytest.warns(UserWarning, match="in pyramid 'south'") as caught:
            idata = sample(draws=50, tune=50)
        assert sum("overrules" in str(warning.message) for warning in caught) == 1
        with pytest.warns(UserWarning, match="in pyramid 'south'"):
            fit = pq.posterior(idata, "y")
    with pytest.warns(UserWarning, match="of pyramid 'south'"):
        pickle.loads(pickle.dumps(fit)).quantile(0.5)
