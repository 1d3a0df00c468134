"""A damaged file gives a clear error or a valid result, and reaches nothing outside the list."""

import json
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest

import pymc_quantile as pq
from tests.saving.make_saved import NEW_ROWS
from tests.saving.test_saving import SAVED

pytestmark = pytest.mark.filterwarnings("ignore")
FILES = [
    "v1-pymc5-varying",
    "v2-pymc6-varying",
    "v2-pymc6-robust",
    "v2-pymc6-sample",
    "v2-pymc6-normal",
]
JUNK = [None, -1, 1e308, "", "x", [], [[1]], {}, {"a": 1}, True, [0.5, 0.1], float("nan")]
PIECES = [
    "(",
    ")",
    "`",
    "'",
    "~",
    ":",
    "**9",
    " + x",
    "9",
    ".",
    "[0]",
    "*x",
    "=",
    ",",
    "-1",
    "9" * 9,
]


def with_settings(name, path, change):
    """Copy a saved file to `path`, and rewrite its settings by change(settings, file)."""
    shutil.copy(SAVED / f"{name}.nc", path)
    with h5py.File(path, "r+") as file:
        file.attrs["settings"] = json.dumps(change(json.loads(file.attrs["settings"]), file))
    return path


def damage(settings, file, rng):
    """Return a file's settings after spoiling one setting, one array or the formula."""
    kind = rng.choice(["setting", "formula", "values", "shape"])
    if kind == "formula" and "formula" in settings:
        text = settings["formula"]
        at = rng.integers(len(settings["formula"]))
        return settings | {"formula": text[:at] + rng.choice(PIECES) + text[at + rng.integers(3) :]}
    if kind in ("setting", "formula"):
        return settings | {rng.choice(list(settings)): JUNK[rng.integers(len(JUNK))]}
    group = file[rng.choice(["arrays", "arrays", "idata/posterior"])]
    names = [n for n in group if group[n].dtype.kind in "fi" and "_dim_" not in n and group[n].size]
    values = np.array(group[name := rng.choice(names)])
    if kind == "shape":
        del group[name]
        group[name] = values.ravel()[1:]
    else:
        absurd = [np.nan, np.inf, -1e300, 0.0] if values.dtype.kind == "f" else [-5, 99]
        values.flat[rng.integers(values.size)] = rng.choice(absurd)
        group[name][...] = values
    return settings


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_random_damage(name, tmp_path, rng):
    outcomes = set()
    for _ in range(25):
        path = with_settings(
            name, tmp_path / "fit.nc", lambda settings, file: damage(settings, file, rng)
        )
        try:
            fit = pq.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
            outcomes.add("refused")
            continue
        is_regression = isinstance(fit, pq.QuantileRegression)
        quantiles = fit.quantile([0.2, 0.9], *[NEW_ROWS] * is_regression)
        assert np.isfinite(quantiles).all() and quantiles.diff("level").min() >= 0 and repr(fit)
    assert "refused" in outcomes


@pytest.mark.parametrize("name", ["v1-pymc6-varying", "v2-pymc6-robust"])
@pytest.mark.parametrize(
    "term",
    ["C(x, contrast=tp)", "C(x, tp)", "np.load(x)", "I(x.__class__)", "I(x.to_csv('written'))"]
    + ["np.log.__call__(x)", "np.sin(x, out=x)", "I(np.random.rand(40) + x)", "open(x)"]
    + [
        "I(x + 9 ** (9 ** 9))",
        "poly(x, 99999999)",
        "bs(x, df=99999999)",
        "I(x + 'a' * 9999999999)",
    ],
)
def test_a_formula_reaches_no_other_name_and_no_great_size(name, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = with_settings(
        name, tmp_path / "fit.nc", lambda settings, _: settings | {"formula": f"y ~ {term}"}
    )
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged") as caught:
        pq.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "columns that were fitted" not in str(caught.value)  # That check comes after running it.
    assert peak < 10**8 and len(list(tmp_path.iterdir())) == 1


def test_a_small_file_cannot_declare_a_huge_array(tmp_path):
    def inflate(settings, file):
        file["arrays"].create_dataset("huge", (10**11,), "f8", chunks=(1000,))
        return settings

    with pytest.raises(ValueError, match="damaged"):
        pq.load(with_settings("v2-pymc6-robust", tmp_path / "fit.nc", inflate))
