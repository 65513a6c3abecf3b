"""Times of the default call on the CPU and on another device, with the data already there."""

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

_LONG = 2.0  # seconds; a call that takes longer is timed only once
_AT_ONCE = 2000  # series under one vmap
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


def _call(model, X, y):
    """The default call, which gives a list of each series' changes."""
    if X.ndim == 2:
        return lambda: [dcdp.detect(X, y, model=model, progress=False).change_points.tolist()]
    return lambda: [
        result.change_points.tolist()
        for result in dcdp.detect_many(X, y, model=model, progress=False)
    ]


def _traced_call(model, X, y):
    """The same for stacked series, by `segment` under `vmap`."""
    search = functools.partial(dcdp.segment, model=model)
    options = compiler.usable(compiler.for_platform(X.device.platform, {}))

    @functools.partial(jax.jit, compiler_options=options or None)
    def searches(*arrays):
        fits = jax.lax.map(lambda one: search(*one), arrays, batch_size=_AT_ONCE)
        return fits.change_points, fits.count

    def call():
        points, counts = (values.tolist() for values in jax.device_get(searches(X, y)))
        return [own[:count] for own, count in zip(points, counts, strict=True)]

    return call


def _warm(call):
    seconds = timed(call)[0]
    return seconds if seconds > _LONG else warm(call, 1.0, untimed=0)


def _agreement(found, expected, clear):
    if len(found) > 1:
        same = sum(a == b for a, b in zip(found, expected, strict=True))
        yield Figure("Series with the same changes", same, f"of {len(found)}", same == len(found))
    elif found == expected:
        yield Figure("The same changes", len(found[0]))
    else:
        both = f"{found[0]}, and on the CPU {expected[0]}"
        yield Figure("Other changes", both, ok=not clear)


def warm_calls(other, model, make, *arguments, traced=False):
    """Compare the changes, and then, with the machine to itself, the warm times.

    If `traced`, the other device runs `segment`. A CPU is faster with `detect_many`.
    """
    os.environ["DCDP_QUICK_START"] = "off"  # so that the CPU's second call is its fastest kind
    arrays = make(*arguments)
    with cpu():
        on_cpu = _call(model, *_placed(arrays))
        expected = on_cpu()
    with other():
        X, y = _placed(arrays)
        on_other, total = (_traced_call if traced else _call)(model, X, y), jax.jit(jnp.sum)
        found, _ = on_other(), total(X)
    yield from _agreement(found, expected, clear=make is simulated)
    yield ALONE
    with other():
        seconds = _warm(on_other)
        yield Figure("Warm", seconds, "s")
        read = warm(lambda: [total(X) for _ in range(_READS)], 0.1) / _READS
    yield Figure("One read of X", X.nbytes / read / 1e9, "GB/s")
    yield Figure("Warm, in reads of X", seconds / read)
    with cpu():
        theirs = _warm(on_cpu)
    yield Figure("Warm on the CPU", theirs, "s")
    yield Figure("Speed-up", theirs / seconds, "×")


def first_call(side, model, n, p):
    """The first call of a process that has the machine to itself, and no programs on disk."""
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["DCDP_CACHE"] = "off"
    with side():
        call = _call(model, *_placed(simulated(model, n, p)))
        yield ALONE
        yield Figure("First call on the CPU" if side is cpu else "First call", timed(call)[0], "s")
