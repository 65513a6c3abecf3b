"""How large the search is. These counts are exact."""

import ast
from pathlib import Path

import jax
import jax.extend
import numpy as np

import dcdp_jax as dcdp

PACKAGE = Path(dcdp.__file__).parent
STATISTICS = "_covariates", "_noise", "_pipeline", "models"


def leaves(jaxpr):
    """The equations that hold no others. A loop's body and each branch count once."""
    for equation in jaxpr.eqns:
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if not inner:
            yield equation
        for body in inner:
            yield from leaves(body)


def traced(model, n=20_000, p=20):
    """The jaxpr of `segment(...).change_points`."""
    shapes = [(n, p), (n,)][: 2 if model == "regression" else 1]

    def search(*data):
        return dcdp.segment(*data, model=model).change_points

    return jax.make_jaxpr(search)(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes)).jaxpr


def operations(model):
    return sum(1 for _ in leaves(traced(model)))


def _numbers(node, kinds):
    return [
        a.value for a in ast.walk(node) if isinstance(a, ast.Constant) and type(a.value) in kinds
    ]


def constants():
    """The names that modules give to numbers, and the floats elsewhere but 0, 1/2, 1 and 2."""
    named = inline = 0
    for path in (path for folder in STATISTICS for path in (PACKAGE / folder).rglob("*.py")):
        for node in ast.parse(path.read_text("utf-8")).body:
            if not isinstance(node, ast.Assign):
                inline += sum(value not in (0, 0.5, 1, 2) for value in _numbers(node, [float]))
            elif _numbers(node, [int, float]):
                named += sum(isinstance(name, ast.Name) for name in ast.walk(node.targets[0]))
    return named, inline


def lines():
    return sum(len(path.read_text("utf-8").splitlines()) for path in PACKAGE.rglob("*.py"))
