"""Distance to the machine's limits, loop steps, host round trips and compilations."""

import collections
import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dcdp_jax as dcdp
from dcdp_jax._calls import detect, phases, programs
from dcdp_jax._input import problem
from dcdp_jax.models import _regression

from .harness import announce, duration, heading, line, warm
from .workloads import describe, simulate

WORK = [("mean", 100_000, 100), ("regression", 200, 100), ("precision", 20_000, 20)]


@contextlib.contextmanager
def traced_with(*patches):
    """Compile the library afresh under some patches, and forget those programs afterwards."""
    with contextlib.ExitStack() as stack:
        stack.callback(programs.clear)
        programs.clear()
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


def loop_steps(model, n, p, wide):
    """Count the passes of all loops in one call, by whether the device must decide to go on."""
    counts, while_loop, fori_loop = collections.Counter(), jax.lax.while_loop, jax.lax.fori_loop

    def counted(kind, state):
        leaves, tree = jax.tree.flatten(state)
        tick = ticker(lambda _: counts.update([kind]))
        return tree.unflatten([tick(jnp.asarray(leaves[0])), *leaves[1:]])

    def dynamic(going, step, state):
        return while_loop(going, lambda s: counted("dynamic", step(s)), state)

    def ranged(start, stop, step, state):
        kind = "fixed" if isinstance(stop, int) else "dynamic"
        return fori_loop(start, stop, lambda i, s: counted(kind, step(i, s)), state)

    def chunked(work, values, map_=jax.lax.map):
        counts.update({"fixed": len(values)})
        return map_(work, values)

    def launched(*arguments, call=phases._Phase.__call__):
        counts.update(["launches"])
        return call(*arguments)

    with traced_with(
        mock.patch.multiple(jax.lax, while_loop=dynamic, fori_loop=ranged, map=chunked),
        mock.patch.object(problem, "on_accelerator", lambda _: wide),
        mock.patch.object(phases._Phase, "__call__", launched),
    ):
        dcdp.detect(*simulate(model, n, p)[:2], model=model)
    return counts["fixed"] + counts["dynamic"], counts["dynamic"], counts["launches"]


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
    lanes, build = [], _regression.Quadratic
    tick = ticker(lanes.append)

    def counting(product, *rest):
        """Count the products of `_problem`; a group lasso's own product only calls those."""
        own = "_problem" in product.__qualname__
        return build((lambda b: product(tick(b))) if own else product, *rest)

    with traced_with(mock.patch.object(_regression, "Quadratic", counting)):
        dcdp.detect(X, y)
    rate = 4 * n * p * sum(lanes) / warm(lambda: dcdp.detect(X, y).gains)
    square, multiply = jnp.ones((2048, 2048)), jax.jit(lambda a: jnp.dot(a, a, precision="highest"))
    peak = 2 * 2048**3 / warm(lambda: multiply(square))
    print(
        f"\n{describe(model, n, p)}: the lasso's products, over the time of the whole call, run at"
    )
    print(
        f"{rate / 1e9:.0f} GFLOP/s, {100 * rate / peak:.0f}% of a large product's {peak / 1e9:.0f}"
    )


def compilations():
    before = programs.built["search"]
    for n in np.linspace(1000, 2000, 50).astype(int):
        dcdp.detect(simulate("mean", n, 20).X)
    compiled = programs.built["search"] - before
    print(f"\n50 lengths from 1,000 to 2,000: {compiled} compilations")


def main():
    announce()
    reads()
    product_rate()
    compilations()
    heading("Work", "Form", "Loop steps", "Of which data-dependent", "Launches by the host")
    for work in WORK:
        for wide in (False, True):
            line(describe(*work), "accelerator" if wide else "CPU", *loop_steps(*work, wide))


if __name__ == "__main__":
    main()
