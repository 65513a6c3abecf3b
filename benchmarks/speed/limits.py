"""Distance to the machine's limits, and compilations."""

import contextlib
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dcdp_jax as dcdp
from dcdp_jax._calls import compile_cache, detect
from dcdp_jax.models import _regression

from ..common.harness import announce, duration, warm
from ..common.workloads import describe, simulate

WORK = [("mean", 100_000, 100), ("regression", 200, 100)]


@contextlib.contextmanager
def traced_with(*patches):
    """Compile the library afresh under some patches, and forget those programs afterwards."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, DCDP_CACHE="off"))
        stack.callback(compile_cache.clear)
        compile_cache.clear()
        for patch in patches:
            stack.enter_context(patch)
        yield


def ticker(record):
    """A traced identity that calls `record(lanes)` once per execution, however it is vmapped."""

    def host(value):
        record(np.size(value))
        return np.zeros(np.shape(value), bool)

    def tick(value):
        flag = jax.ShapeDtypeStruct((), bool)
        false = jax.pure_callback(host, flag, value.ravel()[0], vmap_method="broadcast_all")
        return jnp.where(false, jnp.zeros_like(value), value)

    return tick


def reads():
    X = jnp.asarray(simulate(*WORK[0]).X, jnp.float32)
    total = jax.jit(jnp.sum)
    loaded = dcdp.detect(X)._problem
    read, whole = warm(lambda: total(X)), warm(lambda: detect.search(loaded).points)
    print(f"\n{describe(*WORK[0])}, on the device: {duration(whole)}; one read {duration(read)};")
    print(f"that is {whole / read:.1f} reads")


def product_rate():
    model, n, p = WORK[1]
    X, y, *_ = simulate(model, n, p)
    operations, product = [], _regression._product

    def counting(gram, slopes):
        """Only operations on the real rows and columns count."""
        each = 4 * n * p if isinstance(gram, _regression._Masked) else 2 * p * p
        sides = slopes.size // slopes.shape[-1]
        tick = ticker(lambda lanes: operations.append(lanes * each * sides))
        return product(gram, tick(slopes))

    with traced_with(mock.patch.object(_regression, "_product", counting)):
        dcdp.detect(X, y)
    rate = sum(operations) / warm(lambda: dcdp.detect(X, y).gains)
    square, multiply = jnp.ones((2048, 2048)), jax.jit(lambda a: jnp.dot(a, a, precision="highest"))
    peak = 2 * 2048**3 / warm(lambda: multiply(square))
    print(
        f"\n{describe(model, n, p)}: the lasso's products, over the time of the whole call, run at"
    )
    print(
        f"{rate / 1e9:.0f} GFLOP/s, {100 * rate / peak:.0f}% of a large product's {peak / 1e9:.0f}"
    )


def compilations():
    before = compile_cache.built["search"]
    for n in np.linspace(1000, 2000, 50).astype(int):
        dcdp.detect(simulate("mean", n, 20).X)
    compiled = compile_cache.built["search"] - before
    print(f"\n50 lengths from 1,000 to 2,000: {compiled} compilations")


def main():
    os.environ["DCDP_QUICK_START"] = "off"
    announce()
    reads()
    product_rate()
    compilations()


if __name__ == "__main__":
    main()
