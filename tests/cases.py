"""One small series per model. They share a shape, so that tests share compiled programs."""

import dataclasses
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcdp_jax as dcdp
from dcdp_jax._calls import compiler
from dcdp_jax._input.loading import load
from dcdp_jax._input.options import check_options
from dcdp_jax._input.reading import read

N, P = 250, 3
CHANGES = [83, 171]  # on none of the default grids
CORE = ["mean", "regression", "precision"]
FURTHER = ["gaussian", "graph", "var", "trend", "distribution"]


@dataclasses.dataclass(frozen=True)
class Exponential(dcdp.models.Model):
    """A user's model, with only the two required methods."""

    def fit(self, X, y, weights):
        return {"scale": weights @ X / weights.sum()}

    def loss(self, params, X, y):
        scale = params["scale"][None]
        return 2 * (X / scale + jnp.log(scale)).sum(axis=1)


def squared_error(params, x, y):
    return (y - x @ params["slopes"] - params["level"]) ** 2


def zero_line(p):
    return {"slopes": jnp.zeros(p), "level": 0.0}


def documented_model():
    """The fast model that the docs write out."""
    page = (Path(__file__).parents[1] / "docs" / "internals.md").read_text("utf-8")
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    return names["Waits"]()


MODELS = {name: name for name in [*CORE, *FURTHER, "logistic", "poisson"]} | {
    "smooth": dcdp.models.Smooth(squared_error, zero_line),
    "custom": Exponential(),
}
# Poisson regression shares its engine with the logistic model, so the default run leaves it out.
EVERY_MODEL = [
    pytest.param(name, marks=pytest.mark.slow if name == "poisson" else ()) for name in MODELS
]
# How many rows off a change may be: a binary or count response tells little about one row.
SLACK = dict.fromkeys(MODELS, 0) | {"logistic": 6, "poisson": 3, "var": 4}


class optional:
    """A package that may be missing. A test that touches it is then skipped."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest looks for those while it collects
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name), attribute)


def backend(name):
    """The name of a library for `to_frame`. The test is skipped if it is missing."""
    return pytest.importorskip(name).__name__


def slow_after_first(names):
    """Parameters of a test that compiles for long. The default run takes only the first."""
    first, *others = names
    return [first, *(pytest.param(name, marks=pytest.mark.slow) for name in others)]


def brisk_jit(function, name):
    """`jax.jit`, with options that halve the compiling. The mean model keeps XLA's defaults."""
    options = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
    return jax.jit(function, compiler_options={} if name == "mean" else compiler.usable(options))


def autoregression(noise, coefficients):
    """The series with these innovations. Coefficients broadcast to (n, lags, p, p)."""
    X, coefficients = noise.copy(), np.asarray(coefficients)
    for t, own in enumerate(np.broadcast_to(coefficients, (len(X), *coefficients.shape[-3:]))):
        X[t] += sum(A @ X[t - lag] for lag, A in enumerate(own[:t], 1))
    return X


def series(name, seed=0, changes=CHANGES, n=N):
    """X and y, whose segments alternate between two regimes that lie far apart."""
    rng = np.random.default_rng(seed)
    odd = (np.searchsorted(changes, np.arange(n), side="right") % 2)[:, None]
    X, sign = rng.standard_normal((n, P)), 2.0 * odd[:, 0] - 1
    if name in ("mean", "distribution"):
        return X + 6 * odd, None
    if name in ("precision", "graph"):
        return X * 25.0**odd, None
    if name == "gaussian":
        return X * 4.0**odd + 12 * odd, None
    if name == "trend":
        return X + 10 * odd + np.cumsum(0.1 + 0.2 * odd)[:, None], None
    if name == "var":
        return autoregression(X, 0.85 * sign[:, None, None, None] * np.eye(P)), None
    if name in ("custom", "documented"):
        return rng.exponential(300.0**odd, (n, P)), None
    if name == "logistic":
        return X, rng.binomial(1, 1 / (1 + np.exp(-4 * sign * X[:, 0]))).astype(float)
    if name == "poisson":
        return X, rng.poisson(np.exp(2 + 0.8 * sign * X[:, 0])).astype(float)
    X[:, 0] += np.sign(X[:, 0])  # every row tells the regimes apart
    return X, 4 * sign * X[:, 0] + X[:, 1] + rng.standard_normal(n)


def by_segment(columns, points):
    """A design with a copy of these columns for each segment, which is zero outside it."""
    holders = np.searchsorted(points, np.arange(len(columns)), side="right")
    return np.hstack([columns * (holders == k)[:, None] for k in range(len(points) + 1)])


def changes(X, y=None, **options):
    return dcdp.detect(X, y, **options).change_points.tolist()


def laid_out(X, y=None, **options):
    """The `Problem` that `detect` would search."""
    checked = check_options(y is not None, **options)
    return load(read(X, y, checked.model), checked)


def listed(fit):
    """The real change points of a Segmentation."""
    points, count = jax.device_get((fit.change_points, fit.count))
    return points[:count].tolist()


def in_child(script, *arguments, limit=240, **environment):
    """What a script prints in a fresh process, which may hang without holding up the tests."""
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir or ""}
    paths = {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2]))}
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    environment = os.environ | cache | paths | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=limit)
    assert done.returncode == 0, done.stderr
    return done


class Sliced:
    """An array that serves only row slices, and keeps a list of them."""

    def __init__(self, values, chunks=None):
        self.values, self.shape, self.dtype = values, values.shape, values.dtype
        self.chunks, self.reads, self.on_read = chunks, [], None

    def __getitem__(self, rows):
        self.reads.append((rows.start, rows.stop))
        if self.on_read is not None:
            self.on_read()
        return self.values[rows]


def x64():
    return jax.enable_x64(True)
