"""Imports point one way: up this list, never down."""

import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_quantile as pq
from pymc_quantile.legacy.paths import MOVED

ORDER = [
    "common",
    "numerics",
    "samples",
    "interop",
    "reporting",
    "designs",
    "pyramids.maths",
    "pyramids.brackets",
    "pyramids.distributions",
    "pyramids.normal_centred",
    "pyramids.step",
    "pyramids.results",
    "pyramids.one_sample",
    "regression.formulas",
    "regression.tables",
    "regression.laws",
    "regression.exact",
    "regression.engine",
    "regression.robust",
    "regression.joint",
    "regression.averaging",
    "regression.checks",
    "regression.answers",
    "regression.plots",
    "regression.calibrated",
    "regression",
    "legacy",
    "",
]
ROOT = Path(pq.__file__).parent


def place(module):
    """Return the position in `ORDER` of a module's folder."""
    return next(
        k for k, folder in enumerate(ORDER) if f"{module}.".startswith(f"{folder}.") or not folder
    )


def imports(path):
    """Yield the names that a file imports as it is itself imported."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_are_one_way():
    pairs = [
        (
            ".".join(path.relative_to(ROOT).with_suffix("").parts),
            name.removeprefix("pymc_quantile."),
        )
        for path in ROOT.rglob("*.py")
        for name in imports(path)
        if name.startswith("pymc_quantile")
    ]
    assert len(pairs) > 300 and not [pair for pair in pairs if place(pair[1]) > place(pair[0])]


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
    }
    needs = {
        module: {part for name in imports(path) for part in (name, name.rpartition(".")[0])}
        for module, path in paths.items()
    }
    # The sorter raises a CycleError at any circle.
    assert set(graphlib.TopologicalSorter(needs).static_order()) >= set(paths)


def run(script):
    """Run a script in a fresh process, and return what it prints."""
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True, text=True
    ).stdout


def test_a_robust_fit_loads_neither_pymc_nor_old_code():
    loaded = run(
        "import sys, pymc_quantile as pq\n"
        "pq.fit_regression('foodexp ~ income', pq.datasets.engel(), draws=5).summary()\n"
        "print(*sys.modules)"
    ).split()
    heavy = {"pymc", "pytensor", "arviz", "matplotlib", "scipy.stats", "pymc_quantile.legacy"}
    assert "numba" in loaded and not heavy & set(loaded)


def test_one_sample_loads_neither_pymc_nor_a_compiler():
    loaded = run(
        "import sys, pymc_quantile as pq\n"
        "pq.fit_quantiles(pq.datasets.engel()['income'], draws=5).summary()\n"
        "print(*sys.modules)"
    ).split()
    assert "pymc_quantile.pyramids.one_sample.exact" in loaded
    assert not {"pymc", "pytensor", "pymc_quantile.numerics.jit"} & set(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("module", ["distributions.pyramid", "step.reading"])
def test_pymc_finds_the_step_whatever_was_imported_first(module):
    script = f"import pymc_quantile.pyramids.{module}, pymc; print(pymc.step_methods.STEP_METHODS)"
    assert run(script).count("PyramidStep") == 1


def test_editors_see_the_names_that_are_loaded_lazily():
    nodes = ast.walk(ast.parse((ROOT / "__init__.py").read_text()))
    assert {node.asname for node in nodes if isinstance(node, ast.alias)} - {None} == set(
        pq.__all__
    )
    assert all(getattr(pq, name) for name in pq.__all__)


def test_a_moved_folder_still_gives_its_modules():
    from pymc_quantile.distributions.pyramid import QuantilePyramid

    assert QuantilePyramid is pq.QuantilePyramid


def test_first_release_paths_still_import():
    assert all(importlib.import_module(f"pymc_quantile.{old}") for old in MOVED)
    from pymc_quantile.results.regression import QuantileRegression

    assert QuantileRegression is pq.QuantileRegression
