"""A model means what it says, however it gets its data, its levels and its support."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pq
from tests.support import value

pytestmark = pytest.mark.usefixtures("interpreted")
DECILES = [0.1, 0.5, 0.9]


def logp_of(model):
    return model.compile_logp([model["y"]])(model.initial_point())


def given_later(route, make, first, data):
    """Return the model of make(**options), which gets the `data` only after it was built."""
    with pm.Model() as model:
        if route == "observe":
            make(shape=len(data))
            return pm.observe(model, {"y": data})
        values = pm.Data("values", first)
        make(observed=values)
        pm.set_data({"values": data})
    return model


def count_likelihood(kind, base):
    return lambda **options: kind("y", pq.QuantilePyramid("q", 2), base=base(), **options)


@pytest.mark.parametrize("route", ["observe", "set_data"])
class TestLaterData:
    @pytest.mark.parametrize("kind", ["substitute", "normal"])
    @pytest.mark.parametrize("are_tied", [True, False])
    def test_ties_are_those_of_the_present_data(self, route, kind, are_tied, rng):
        make = count_likelihood(pq.SubstituteLikelihood, lambda: pm.Normal.dist(0.1))
        if kind == "normal":
            make = lambda **options: pq.PyramidNormal("y", 0.0, 1.0, **options)  # noqa: E731
        first, data = rng.normal(size=(2, 200))
        first, data = (first, data.round()) if are_tied else (first.round(), data)
        with pm.Model() as direct:
            make(observed=data)
        assert logp_of(given_later(route, make, first, data)) == pytest.approx(logp_of(direct))

    def test_the_checks_on_data_are_repeated(self, route, rng):
        first = rng.lognormal(size=50)
        exact = count_likelihood(pq.PyramidLikelihood, pm.LogNormal.dist)
        with pytest.raises(ValueError, match="outside the support"):
            given_later(route, exact, first, -first).logp()
        with pytest.warns(UserWarning, match="tied"):
            given_later(route, exact, first, np.ceil(first * 5)).logp()
        substitute = count_likelihood(pq.SubstituteLikelihood, pm.LogNormal.dist)
        with pytest.raises(ValueError, match="NaN"):
            given_later(route, substitute, first, np.append(first[1:], np.nan)).logp()


def test_the_same_data_are_warned_of_once():
    with pytest.warns(UserWarning, match="tied") as caught, pm.Model() as model:
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q", 2), observed=[0.2, 0.2, 0.7])
        model.logp()
    assert len(caught) == 1


def shifted_model(kind, levels, y):
    def shifted(q, shift, size):
        return shift + kind.dist(q, levels=levels, base=pm.Normal.dist(), size=size)

    with pm.Model() as model:
        q = pq.QuantilePyramid("q", levels=DECILES)
        pm.CustomDist("y", q, pm.Normal("shift", 2), dist=shifted, observed=y)
    return model


def test_inside_a_custom_dist(rng):
    y = rng.normal(2, 1, 20)
    expected = stats.norm.logpdf(y, 2).sum()
    assert logp_of(shifted_model(pq.PyramidLikelihood, DECILES, y)) == pytest.approx(expected)
    with pytest.raises(ValueError, match="`levels` differ"):
        shifted_model(pq.PyramidLikelihood, [0.25, 0.5, 0.75], y)
    with pytest.raises(ValueError, match="nor be shifted"):
        shifted_model(pq.SubstituteLikelihood, DECILES, y).logp()
    with pm.Model():
        first = pq.PyramidNormal("first", observed=y)
        with pytest.warns(UserWarning, match="copy of the errors' shape"):
            pm.CustomDist("y", dist=lambda size: pq.PyramidNormal.dist(like=first, size=size))
        with pytest.raises(ValueError, match=r"outside any pm\.CustomDist"):
            pm.CustomDist("z", dist=lambda size: pq.PyramidNormal.dist(size=size))


def test_an_unobserved_substitute_can_be_drawn_from_but_not_fitted():
    with pm.Model() as model:
        pq.SubstituteLikelihood("u", pq.QuantilePyramid("q", 2), base=pm.Normal.dist(), shape=5)
        assert pm.sample_prior_predictive(3, random_seed=1)["prior"]["u"].shape == (1, 3, 5)
    with pytest.raises(ValueError, match="cannot be a prior"):
        model.logp()


@pytest.mark.parametrize("family", ["LogNormal", "Uniform"])
def test_random_effects_get_the_transform_of_their_base(family):
    """With the knots at their levels the law is the base, so PyMC's own variable is the truth."""
    logps = []
    for is_pyramid in (True, False):
        with pm.Model() as model:
            second = pm.HalfNormal("second", 3)
            if is_pyramid:
                base = getattr(pm, family).dist(0.5, second)
                pq.PyramidLikelihood("y", DECILES, levels=DECILES, base=base, shape=3)
            else:
                getattr(pm, family)("y", 0.5, second, shape=3)
        point = {model.value_vars[1].name: np.array([-3.0, 0.2, 2.0]), "second_log__": 0.7}
        logps.append(model.compile_logp()(point))
    assert logps[0] == pytest.approx(logps[1])


@pytest.mark.parametrize(
    ("base", "stray", "resolution", "is_refused"),
    [
        (lambda s: pm.LogNormal.dist(0, s), 0.0, None, True),
        (lambda s: pm.LogNormal.dist(0, s), 0.0, 0.1, False),
        (lambda s: pm.LogNormal.dist(0, s), -0.05, 0.1, True),
        (lambda s: pm.InverseGamma.dist(2, s), 0.0, None, True),
        (lambda s: pm.Gamma.dist(s, 1), 0.0, None, True),
        (lambda s: pm.Gamma.dist(1, s), 0.0, None, False),
        (lambda s: pm.Exponential.dist(s), 0.0, None, False),
        (lambda s: pm.Beta.dist(s, 2), 1.5, None, True),
        (lambda s: pm.Uniform.dist(0.1, 1 + s), 0.05, None, True),
        (lambda s: pm.Uniform.dist(0.1, 1 + s), 50.0, None, False),
    ],
)
def test_the_support_of_a_random_base(base, stray, resolution, is_refused):
    def build():
        with pm.Model():
            options = {"base": base(pm.HalfNormal("s")), "resolution": resolution}
            q = pq.QuantilePyramid("q", 2)
            return pq.PyramidLikelihood("y", q, **options, observed=[0.3, 0.6, stray])

    if is_refused:
        with pytest.raises(ValueError, match="1 values outside the support"):
            build()
    else:
        assert build().name == "y"


def test_the_exact_likelihood_names_ties_and_cures_that_work(rng):
    def build(kind, y, **options):
        with pm.Model():
            kind("y", pq.QuantilePyramid("q", 2), base=pm.Normal.dist(5, 2), observed=y, **options)

    rounded = rng.normal(5, 2, 500).round(1)
    with_mass = np.where(np.arange(500) < 100, 5.0, rounded)
    with pytest.warns(UserWarning, match=r"`resolution=0\.1`"):
        build(pq.PyramidLikelihood, rounded)
    with pytest.warns(UserWarning, match=r"tied at 5, .*SubstituteLikelihood"):
        build(pq.PyramidLikelihood, with_mass, resolution=0.1)
    with warnings.catch_warnings(action="error"):
        build(pq.PyramidLikelihood, rounded, resolution=0.1)
        build(pq.SubstituteLikelihood, with_mass)


def test_a_dim_keeps_its_levels():
    coords = {"names": ["low", "mid", "high"], "place": range(3), "short": [0.33, 0.5, 0.67]}
    with pm.Model(coords=coords):
        pq.QuantilePyramid("a", 2, dims="level")
        with pytest.raises(ValueError, match=r"dim 'level' has the levels 0\.25, 0\.5, 0\.75"):
            pq.QuantilePyramid("b", levels=DECILES, dims="level")
        for dim in coords:
            pq.QuantilePyramid(f"by_{dim}", levels=[1 / 3, 0.5, 2 / 3], dims=dim)


@pytest.mark.parametrize("kind", ["pyramid", "expression", "copula", "series", "data", "length"])
def test_a_center_keeps_its_levels(kind):
    guess = [0.2, 0.4, 0.6]
    with pm.Model(coords={"decile": DECILES}):
        common = pq.QuantilePyramid("common", levels=DECILES)
        center = {
            "pyramid": common,
            "expression": pm.Deterministic("squares", common**2)[None],
            "copula": pq.copula_pyramid(pm.Normal("z", shape=3), levels=DECILES),
            "series": pd.Series(guess, DECILES),
            "data": pm.Data("guess", guess, dims="decile"),
            "length": common,
        }[kind]
        with pytest.raises(ValueError, match="`center` has"):
            pq.QuantilePyramid("wrong", 3 if kind == "length" else 2, center=center)
        assert value(pq.QuantilePyramid("right", levels=DECILES, center=center)).size == 3
