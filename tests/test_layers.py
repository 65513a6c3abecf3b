"""Imports point down only."""

import ast
import graphlib
from pathlib import Path

import dcdp_jax

ROOT = Path(dcdp_jax.__file__).parent
LAYERS = "_calls _report _effects _monitor _input _runtime _online _inference _pipeline".split()
LAYERS += "_covariates _search models _noise _solvers".split()


def imported(path):
    """The files of the package that this one imports, anywhere in its text."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                tried = base / f"{name.name}.py", base.with_suffix(".py"), base / "__init__.py"
                yield next(filter(Path.exists, tried))


IMPORTS = {path: set(imported(path)) for path in ROOT.glob("*/*.py")}


def test_no_layer_imports_from_one_above():
    upward = [
        (path, other)
        for path, others in IMPORTS.items()
        for other in others
        if LAYERS.index(other.parent.name) < LAYERS.index(path.parent.name)
    ]
    assert len(IMPORTS) > 30 and upward == []


def test_no_import_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)
