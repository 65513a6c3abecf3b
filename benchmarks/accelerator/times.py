"""Times of the default call on one side, with the data already there."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np

import dcdp_jax as dcdp
from dcdp_jax._calls import compiler

from ..common import data
from ..common.harness import timed, warm
from ..common.workloads import simulate
from .sides import cpu
from .workers import ALONE, Figure

AT_ONCE = 2000  # series under one vmap
_LONG = 2.0  # seconds; a call that takes longer is timed only once
_READS = 20  # queued at once, so that the time to launch one does not count


def simulated(model, n, p, series=1):
    """X and y; several series are stacked."""
    draws = [simulate(model, n, p, seed)[:2] for seed in range(series)]
    return draws[0] if series == 1 else jax.tree.map(lambda *parts: np.stack(parts), *draws)


def real(name):
    """X and y of a real data set."""
    if name == "FRED":
        X, y = data.fred()
        return X.dropna(axis=1), y
    return {"ACGH": data.acgh, "DJIA": data.djia, "S&P 500": _returns}[name](), None


def _returns():
    return data.array("sp500_returns.npy")


def _placed(arrays):
    """On the default device, in float32."""
    cast = (a if a is None else np.asarray(a, np.float32) for a in arrays)
    return jax.block_until_ready(jax.device_put(tuple(cast)))


def default_call(model, X, y):
    """The default call, which gives a list of each series' changes."""
    if X.ndim == 2:
        return lambda: [dcdp.detect(X, y, model=model, progress=False).change_points.tolist()]
    return lambda: [
        result.change_points.tolist()
        for result in dcdp.detect_many(X, y, model=model, progress=False)
    ]


def traced_call(model, X, y):
    """The same for stacked series, by `segment` under `jit` and `vmap`."""
    search = functools.partial(dcdp.segment, model=model)
    options = compiler.usable(compiler.for_platform(X.device.platform, {}))

    @functools.partial(jax.jit, compiler_options=options or None)
    def searches(*arrays):
        fits = jax.lax.map(lambda one: search(*one), arrays, batch_size=AT_ONCE)
        return fits.change_points, fits.count

    def call():
        points, counts = (values.tolist() for values in jax.device_get(searches(X, y)))
        return [own[:count] for own, count in zip(points, counts, strict=True)]

    return call


def _prepare(side, tuned):
    """Set up a process of its own. Unless `tuned`, its programs get none of our options."""
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["DCDP_CACHE"] = "off"
    if side is cpu:
        jax.config.update("jax_platforms", "cpu")
    if not tuned:
        compiler.usable = lambda _: {}


def warm_call(side, tuned, model, load, make_call=default_call):
    """The changes and then, with the machine to itself, the warm time."""
    _prepare(side, tuned)
    os.environ["DCDP_QUICK_START"] = "off"  # so that a CPU's second call is its fastest kind
    with side():
        X, y = _placed(load())
        call, total = make_call(model, X, y), jax.jit(jnp.sum)
        changes, _ = call(), total(X)
        yield ALONE
        yield Figure("Changes", changes)
        seconds = timed(call)[0]
        seconds = seconds if seconds > _LONG else warm(call, 1.0, untimed=0)
        yield Figure("Warm", seconds, "s")
        if side is not cpu:
            read = warm(lambda: [total(X) for _ in range(_READS)], 0.1, untimed=1) / _READS
            yield Figure("One read of X", X.nbytes / read / 1e9, "GB/s")
            yield Figure("Warm, in reads of X", seconds / read)


def first_call(side, tuned, model, load):
    """The first call of a process that has the machine to itself, and no programs on disk."""
    _prepare(side, tuned)
    with side():
        call = default_call(model, *_placed(load()))
        yield ALONE
        yield Figure("First call", timed(call)[0], "s")
