"""The check of the shares of rows below the fitted quantiles, and what follows from it."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pq
from pymc_quantile.regression.engine import solver
from pymc_quantile.regression.engine.shares import misfit_of
from pymc_quantile.regression.robust.checked import checked
from tests.regression.engine.solving import solved


def grouped_rows(rng):
    """Return 30 groups of 40 rows, with standard normal effects and errors."""
    g = np.arange(1200) // 40
    x = rng.normal(size=1200)
    return pd.DataFrame({"g": g, "x": x, "y": x + rng.normal(size=30)[g] + rng.normal(size=1200)})


def flown_apart(solution):
    """Return the solution with its levels three times as far apart."""
    coefficients = solution.state.coefficients
    median = coefficients[solution.levels == 0.5]
    return solution._replace(
        state=solution.state._replace(coefficients=3 * coefficients - 2 * median)
    )


def with_first_group_moved(solution):
    """Return the solution with one group's fit some three sds off."""
    estimate = solution.penalised.estimate
    values = estimate.values.copy()
    values[0, 0] += 3
    moved = solution.penalised._replace(estimate=estimate._replace(values=values))
    return solution._replace(penalised=moved)


@pytest.mark.filterwarnings("ignore:.*of the responses are 0")
@pytest.mark.parametrize("respond", [np.positive, np.exp, np.round, lambda y: np.maximum(y, 0)])
@pytest.mark.parametrize("terms", ["x", "s(x)", "x + (1 | g)"])
def test_a_solution_passes(terms, respond, rng):
    rows = grouped_rows(rng)
    _, source, solution = solved(f"y ~ {terms}", rows.assign(y=respond(rows["y"])))
    assert misfit_of(source, solution) is None


@pytest.mark.parametrize(
    ("terms", "spoil", "place"),
    [
        ("x", flown_apart, None),
        ("s(x)", flown_apart, None),
        ("x + (1 | g)", flown_apart, None),
        ("x + (1 | g)", with_first_group_moved, (0, 0)),
    ],
)
def test_a_wrong_answer_is_found_and_solved_again(terms, spoil, place, rng):
    training, source, solution = solved(f"y ~ {terms}", grouped_rows(rng))
    spoiled = spoil(solution)
    assert misfit_of(source, spoiled).place == place
    mended = checked(training, source, spoiled)
    assert misfit_of(source, mended) is None
    is_inner = np.abs(solution.levels - 0.5) < 0.41
    # A coefficient's sd is about 0.05.
    np.testing.assert_allclose(
        mended.state.coefficients[is_inner], solution.state.coefficients[is_inner], atol=0.05
    )


def test_an_answer_that_stays_wrong_is_named(rng, monkeypatch):
    training, source, solution = solved("y ~ x + (1 | g)", grouped_rows(rng))
    monkeypatch.setattr(solver, "resume", lambda source, solution, *_: solution)
    with pytest.warns(pq.ConvergenceWarning, match="rows in the group '0' of `g`"):
        checked(training, source, with_first_group_moved(solution))


def test_every_fit_by_the_engine_is_checked(rng, monkeypatch):
    solve = solver.solve
    monkeypatch.setattr(solver, "solve", lambda *arguments: flown_apart(solve(*arguments)))
    rows = grouped_rows(rng)
    fit = pq.fit_regression("y ~ x + (1 | g)", rows, draws=50, random_seed=0)
    assert np.mean(rows["y"] < fit.predict(rows, 0.1)[0.1]) == pytest.approx(0.1, abs=0.03)


def test_a_second_run_that_goes_astray_is_dropped(rng, monkeypatch):
    training, source, solution = solved("y ~ x + (1 | g)", grouped_rows(rng))
    unconverged = solution._replace(is_unconverged=solution.levels == 0.5)
    monkeypatch.setattr(solver, "resume", lambda source, solution, *_: flown_apart(solution))
    assert checked(training, source, unconverged) is unconverged
