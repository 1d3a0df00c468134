"""Imports point one way: up this list, never down."""

import ast
import importlib
from pathlib import Path

import pymc_quantile as pq
from pymc_quantile.moved import MOVED

ORDER = [
    "common",
    "pyramid",
    "distributions",
    "normal_centred",
    "calibrated",
    "step",
    "results",
    "one_sample",
    "regression.data",
    "regression.robust",
    "regression.joint",
    "regression",
    "",
]
ROOT = Path(pq.__file__).parent


def place(module):
    return next(k for k, own in enumerate(ORDER) if f"{module}.".startswith(f"{own}.") or not own)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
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


def test_the_mathematics_needs_no_pymc():
    paths = [*(ROOT / "pyramid").glob("*.py"), *(ROOT / "regression" / "robust").glob("*.py")]
    assert not {name.split(".")[0] for path in paths for name in imports(path)} & {
        "pymc",
        "pytensor",
    }


def test_first_release_paths_still_import():
    assert all(importlib.import_module(f"pymc_quantile.{old}") for old in MOVED)
    from pymc_quantile.results.regression import QuantileRegression

    assert QuantileRegression is pq.QuantileRegression
