"""New tables and new groups: the design and the labels must follow the rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_quantile as pq

QUICK = {"chains": 1, "draws": 400, "cores": 1, "random_seed": 0, "progressbar": False}
DRAWS = ("chain", "draw")
DESIGNS = [
    {},
    {"sampling_weights": "w"},
    {"weights": "w", "clusters": "area"},
    {"sampling_weights": "w", "strata": "stratum", "clusters": "area"},
    {"clusters": "area", "crossed_clusters": "g"},
    {"time": "day"},
]


@pytest.fixture(scope="module")
def rows():
    """Return a table with a column for every kind of design."""
    rng = np.random.default_rng(0)
    step = np.arange(960)
    table = pd.DataFrame({"x": rng.uniform(0, 4, 960), "t": step % 2, "day": step})
    table = table.assign(area=step // 20, stratum=step // 20 % 4, g=rng.integers(24, size=960))
    table["w"] = np.where(table["x"] > 3, 9, 1)
    table["y"] = 2 * table["x"] + rng.normal(0, 2, 24)[table["g"]] + rng.normal(size=960)
    return table.assign(lost=rng.random(960) < 0.05)


@pytest.fixture(scope="module")
def grouped(rows):
    """Return a fit with groups whose labels are zero-padded text."""
    return pq.fit_regression(
        "y ~ x + (1 | g)", rows.assign(g=rows["g"].map("{:03d}".format)), **QUICK
    )


def assert_alike(first, second):
    """With 400 draws each, means differ by 0.07 sd, and sds by 5%. Four times that is allowed."""
    assert abs(first.mean() - second.mean()) < 0.28 * first.std()
    assert float(second.std()) == pytest.approx(float(first.std()), rel=0.2)


@settings(max_examples=12)
@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    st.sampled_from(["x + t", "x * t + (1 | g)", "s(x) + t"]),
    st.sampled_from(DESIGNS),
    st.sampled_from([None, "lost"]),
)
def test_another_index_and_order_change_no_average(rows, terms, design, censored):
    fit = pq.fit_regression(f"y ~ {terms}", rows, censored=censored, **design, **QUICK)
    other = rows.sample(frac=1, random_state=0).reset_index(drop=True)
    assert_alike(fit.marginal().quantile(0.5), fit.marginal(data=other).quantile(0.5))
    assert_alike(fit.effect("x", 0.5), fit.effect("x", 0.5, data=other))


def test_weights_come_from_the_table_that_is_asked_about(rows):
    fit = pq.fit_regression("y ~ x", rows, sampling_weights="w", clusters="area", **QUICK)
    even = fit.marginal(data=rows.assign(w=1)).quantile(0.5)
    assert abs(even.mean() - rows["y"].median()) < 4 * even.std() < 2
    with pytest.warns(UserWarning, match=r"\['sampling_weights'\], which the rows of `data` lack"):
        fit.marginal(data=rows[["x", "area"]][::-1].reset_index(drop=True))


def test_a_repeated_index_keeps_an_array_of_weights(rows):
    table = rows.set_axis(np.arange(960) % 480)
    fit = pq.fit_regression("y ~ x", table, sampling_weights=table["w"], **QUICK)
    assert_alike(fit.marginal().quantile(0.5), fit.marginal(data=table[1:]).quantile(0.5))


def test_a_marginal_from_dask_keeps_the_clusters(rows):
    table = rows.assign(x=rows["area"] / 10, y=rows["y"] + rows["area"])
    fits = [
        pq.fit_regression("y ~ x", source, clusters="area", **QUICK)
        for source in (table, dd.from_pandas(table, npartitions=2))
    ]
    assert_alike(*(fit.marginal().quantile(0.5) for fit in fits))


def test_a_domain_by_zero_weights_equals_the_same_by_groups(rows):
    design = {"strata": rows["stratum"], "clusters": rows["area"]} | QUICK
    is_inside = rows["area"] % 3 == 0
    by_weights = pq.fit_quantiles(rows["y"], sampling_weights=1.0 * is_inside, **design)
    by_groups = pq.fit_quantiles(rows["y"], by=is_inside, **design)[True]
    assert_alike(by_weights.mean(), by_groups.mean())


@pytest.mark.parametrize("label", [3, "3", " 003", 3.0])
def test_another_spelling_finds_its_group(grouped, label):
    with pytest.warns(UserWarning, match="is taken for '003'"):
        predicted = grouped.predict({"x": [1], "g": [label]})
    pd.testing.assert_frame_equal(predicted, grouped.predict({"x": [1], "g": ["003"]}))


def test_twin_labels_are_named(rows):
    labels = np.where(rows["t"], "north", np.where(rows["lost"], "South ", "south"))
    with pytest.warns(UserWarning, match=r"\['South ', 'south'\]"):
        pq.fit_regression("y ~ side", rows.assign(side=labels), **QUICK)
    with pytest.warns(UserWarning, match=r"\['South ', 'south'\]"):
        pq.fit_quantiles(rows["y"], by=labels, **QUICK)


def test_numbered_groups_come_in_order(rows):
    effects = pq.fit_regression("y ~ x + (1 | g)", rows, **QUICK).group_effects("g", 0.5)
    assert list(effects["group"].values) == [str(k) for k in range(24)]
    means = (rows["y"] - 2 * rows["x"]).groupby(rows["g"]).median()
    assert np.corrcoef(effects.mean(DRAWS).values.ravel(), means)[0, 1] > 0.95


@pytest.mark.slow
def test_every_answer_can_be_for_the_whole_population(grouped, ax):
    row = {"x": [1.0]}
    with pytest.warns(UserWarning, match='pass groups="population"'):
        grouped.predict(row | {"g": ["new"]})
    high = grouped.predict(row, 0.9, groups="population").iloc[0, 0]
    shares = [
        grouped.cdf(high, row, groups="population"),
        grouped.centile(row | {"y": [high]}, groups="population"),
        grouped.sample_predictive(row, groups="population", random_seed=0) < high,
    ]
    np.testing.assert_allclose([s.mean() for s in shares], 0.9, atol=4 * (0.09 / 400) ** 0.5)
    line = grouped.plot_quantiles("x", 0.9, groups="population", ax=ax).lines[0]
    assert np.interp(1, *line.get_data()) == pytest.approx(high, abs=0.3)


def test_the_calibration_plot_scores_the_rows_that_it_is_given(grouped, rows, ax):
    far = rows.assign(y=rows["y"] + 100)
    lines = grouped.plot_calibration(data=far, groups="population", ax=ax).lines
    levels, excess = max(lines, key=lambda line: len(line.get_xdata())).get_data()
    np.testing.assert_allclose(excess, -levels, atol=1e-6)


def test_slopes_of_awkward_columns(rows):
    years = rows.assign(year=2000 + rows["g"], y=rows["y"] + rows["g"])
    fit = pq.fit_regression("y ~ x + year + (1 | year)", years, **QUICK)
    assert_alike(fit.coefficients(0.5).sel(term="year"), fit.effect("year", 0.5))
    fit = pq.fit_regression("y ~ x", rows.assign(x=1.7e9 + 900 * rows["x"]), **QUICK)
    assert_alike(fit.coefficients(0.5).sel(term="x"), fit.effect("x", 0.5))
    fit = pq.fit_regression("y ~ np.sqrt(x)", rows.assign(x=rows["x"].round()), **QUICK)
    with pytest.raises(ValueError, match="infinite at some rows"):
        fit.effect("x", 0.5)


def test_a_short_period_after_a_change_warns(rows):
    table = rows.assign(after=rows["day"] >= 920, y=rows["y"].ewm(alpha=0.2).mean())
    with pytest.warns(
        UserWarning, match="`after` has an effective sample size of . independent blocks"
    ):
        pq.fit_regression("y ~ after", table, time="day", **QUICK)


def test_a_quick_fit_prints_nothing_and_huge_draws_are_refused(rows, capsys):
    pq.fit_regression("y ~ x", rows[:60], cores=1)
    assert tuple(capsys.readouterr()) == ("", "")
    for options in ({"draws": 10**12}, {"draws": 10**6, "chains": 500}):
        with pytest.raises(ValueError, match="Ask for fewer"):
            pq.fit_regression("y ~ x", rows, **options)


@pytest.mark.parametrize("name", ["town/city", "50%2F", "$a$"])
def test_any_name_is_saved_and_any_damage_is_seen(rows, name, tmp_path):
    table = rows.rename(columns={"g": name, "y": f"{name} y"})
    fit = pq.fit_regression(f"`{name} y` ~ x + (1 | `{name}`)", table, **QUICK)
    fit.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pq.load(path).predict(table[:5]), fit.predict(table[:5]))
    whole = path.read_bytes()
    for at in np.linspace(0, len(whole) - 1, 7).astype(int):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            pq.load(path)
