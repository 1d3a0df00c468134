"""Imports point one way: up this list, never down."""

import ast
import graphlib
import importlib
import subprocess
import sys
from collections import Counter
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
    "legacy",
    "regression",
    "",
]
ROOT = Path(pq.__file__).parent
# PyMC must know the step before any model holds a pyramid.
REGISTRATION = ("pyramids.distributions.__init__", "pyramids.step.method")


def place(module):
    """Return the position in `ORDER` of a module's folder."""
    return next(
        k for k, folder in enumerate(ORDER) if f"{module}.".startswith(f"{folder}.") or not folder
    )


def modules():
    """Return each module's syntax tree, by its dotted name within the package."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
        for path in ROOT.rglob("*.py")
    }


def imported_names(tree):
    """Yield all that a module imports: at its top, inside functions, or by `import_module`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (name.value for name in node.args if isinstance(name, ast.Constant))


def imports():
    """Return the pairs of a module and a name that it imports from the package."""
    return {
        (module, name.removeprefix("pymc_quantile."))
        for module, tree in modules().items()
        for name in imported_names(tree)
        if name.startswith("pymc_quantile.")
    }


def test_imports_are_one_way():
    assert {pair for pair in imports() if place(pair[1]) > place(pair[0])} == {REGISTRATION}


def test_no_modules_import_each_other_in_a_circle():
    needs = {module: set() for module in modules()}
    for module, name in imports():
        needs[module] |= {name, name.rpartition(".")[0]}
    # The sorter raises a CycleError at any circle.
    assert set(graphlib.TopologicalSorter(needs).static_order()) >= set(needs)


def type_names(tree):
    """Yield the names of a module's classes and type aliases, without leading underscores."""
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            yield node.name.lstrip("_")
        elif isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "TypeAlias":
            yield node.target.id.lstrip("_")


def test_each_class_name_has_one_home():
    homes = Counter(name for tree in modules().values() for name in type_names(tree))
    assert homes["Law"] and not [name for name, count in homes.items() if count > 1]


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


def test_results_keep_their_released_attributes():
    from pymc_quantile.regression.calibrated.tuning import Tuning

    scaling = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), draws=5).training.scaling
    assert scaling.plane is scaling.beta
    assert Tuning(*range(6)).stretch == 5


def test_a_class_that_old_pickles_name_is_found_under_that_name():
    from pymc_quantile.calibrated.rows import Rows

    from pymc_quantile.regression.calibrated.scored_rows import ScoredRows

    assert Rows is ScoredRows
