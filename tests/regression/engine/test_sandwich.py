"""The bare sandwich and the variance of each row's fit, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_quantile.regression.engine import unit_sums
from pymc_quantile.regression.engine.effect_sums import effect_sums
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.groups import Crossing
from pymc_quantile.regression.engine.sandwich import plain_sandwich, sandwich
from pymc_quantile.regression.engine.scores import RowScores
from pymc_quantile.regression.engine.system import System
from pymc_quantile.regression.engine.variances import Prior
from tests.regression.engine.solving import dense_columns, dense_penalty, solved, whole_part


@pytest.fixture(scope="module")
def rows():
    """Return rows with two groupings, a curve, and clusters that cut across them all."""
    rng = np.random.default_rng(0)
    labels = {"g": 30, "h": 8, "cluster": 60}
    rows = pd.DataFrame({name: rng.integers(count, size=1500) for name, count in labels.items()})
    rows[["x", "t", "w"]] = rng.normal(size=(1500, 3))
    rows["x"] += rows["t"]
    effects = rng.normal(size=30)[rows["g"]] + rng.normal(size=8)[rows["h"]]
    return rows.assign(y=rows["x"] + np.sin(rows["t"]) + effects + rng.normal(size=1500))


def test_the_plain_sandwich_is_the_textbooks(rows):
    normal = rows.assign(y=rows["x"] + rows["w"])
    _, source, solution = solved("y ~ x + t", normal, clusters="cluster")
    part = whole_part(source)
    root = plain_sandwich(source, solution).root()
    for place, (level, beta, inverse) in enumerate(
        zip(solution.levels, solution.state.coefficients, solution.state.inverses)
    ):
        scores = part.loadings @ (part.x * (level - (part.y < part.x @ beta))[:, None])
        expected = inverse @ scores.T @ scores @ inverse
        np.testing.assert_allclose(root[:, place].T @ root[:, place], expected, atol=1e-12)
    # At the median J is n f, where f rests on the 150 or so rows that lie within its bandwidth.
    curvature = 1 / solution.state.inverses[solution.levels == 0.5][0, 0, 0]
    assert curvature == pytest.approx(1500 * stats.norm.pdf(0), rel=3 / 150**0.5)


def test_the_sandwich_with_effects_is_the_textbooks(rows, monkeypatch):
    monkeypatch.setattr(unit_sums, "redrawn_effects", lambda *_: 0)
    _, source, solution = solved("y ~ x + s(t) + (x | g) + (1 | h)", rows, clusters="cluster")
    penalised = solution.penalised
    layout = penalised.problem.layout
    level_basis = penalised.level_basis
    parts = sandwich(source, solution, np.eye(layout.shared, layout.terms))

    part = whole_part(source)
    columns = dense_columns(part)
    effects = columns[:, layout.terms :] @ penalised.estimate.values.T
    fitted = part.x @ solution.state.coefficients.T + effects @ level_basis.functions.T
    scores = (solution.levels - (part.y[:, None] < fitted)) @ level_basis.of_scores
    curvature = _dense_curvature(penalised)
    alone = np.linalg.inv(curvature[: layout.terms, : layout.terms])
    for component, system in enumerate(penalised.effects.systems):
        penalty, prior = dense_penalty(system)
        by_cluster = part.loadings @ (columns * scores[:, [component]])
        bread = np.linalg.inv(curvature + penalty)[: layout.shared]
        expected = bread @ (by_cluster.T @ by_cluster + penalty @ prior @ penalty) @ bread.T

        moves = parts.by_design.shared[:, component].copy()
        moves[:, : layout.terms] += (
            by_cluster[:, : layout.terms] @ alone
        )  # the plain terms' own part
        of_priors = [root[:, component] for root in (*parts.of_groups.values(), parts.of_curves)]
        root = np.vstack([moves, *of_priors])
        sds = np.sqrt(expected.diagonal())
        np.testing.assert_allclose((root.T @ root - expected) / sds / sds[:, None], 0, atol=1e-5)


def _dense_curvature(penalised):
    """Return the curvature H of a fit with two groupings, as one matrix."""
    shared, cross, within, between = penalised.effects.curvature
    first, second = (np.einsum("gab,gh->gahb", each, np.eye(len(each))) for each in within)
    pair = between[1][0].toarray()
    first = first.reshape(len(pair), -1)
    groups = np.block([[first, pair], [pair.T, second.reshape(pair.shape[1], -1)]])
    return np.block([[shared, cross.T], [cross, groups]])


@pytest.mark.parametrize(
    "terms", ["x + shrink(t + w)", "te(t, w) + (1 | g)", "x + (1 | g) + (1 | h)"]
)
def test_a_rows_variance_is_that_of_its_whole_fit(terms, rows):
    """The priors are so wide that any term which another can stand in for is all but unknown."""
    _, source, solution = solved(f"y ~ {terms}", rows)
    layout = solution.penalised.problem.layout
    part = whole_part(source)
    curvature = effect_sums(part, RowScores(part.y[:, None], part.weights), False).curvature
    crossing = Crossing(layout, curvature) if layout.groupings else None
    priors = [Prior(30 * np.eye(1), np.ones(len(block.places))) for block in layout.blocks]
    system = System(layout, curvature, crossing, np.ones(layout.size), priors)
    variances = Estimate.of(np.zeros((1, layout.size)), [system]).variances(part)[:, 0]

    dispersions = np.ones(layout.size)
    dispersions[: layout.curve_size : 2] = 1.2
    uneven = System(layout, curvature, crossing, dispersions, priors)
    with_dispersions = Estimate.of(np.zeros((1, layout.size)), [uneven]).variances(part)[:, 0]
    assert 0.9 < with_dispersions.sum() / variances.sum() < 1.2

    columns = dense_columns(part)
    covariance = np.linalg.inv(columns.T @ columns + dense_penalty(system)[0])
    expected = np.einsum("ij,ij->i", columns @ covariance, columns)
    # The plain terms add their own part. The groups' part counts the intercept once more.
    variances += (part.x**2).mean(axis=1) * layout.terms / len(rows)
    assert variances.sum() == pytest.approx(expected.sum(), abs=1.01)
    np.testing.assert_allclose(variances, expected, rtol=0.15)
