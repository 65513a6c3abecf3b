"""The memory maps of a process that meets one new shape after another. Linux only."""

import argparse
import itertools

import numpy as np

import dcdp_jax as dcdp
from dcdp_jax._calls import compile_cache
from dcdp_jax._runtime.limits import memory_maps

from ..common.harness import announce, heading, line, once_in_child


def count(call, shapes):
    """The maps after each call that needed a program of its own."""
    rng, maps = np.random.default_rng(0), {}
    for k in itertools.count(1):
        if call == "segment":
            dcdp.segment(rng.standard_normal((100 + k, 3))).count.block_until_ready()
        else:
            _ = dcdp.detect(rng.standard_normal((100, k))).params
        maps.setdefault(k if call == "segment" else compile_cache.built["search"], memory_maps()[0])
        if len(maps) >= shapes:
            break
    yield list(maps.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=40)
    shapes = parser.parse_args().shapes
    announce()
    marks = [1, *range(8, shapes + 1, 8)]
    heading("Maps after so many shapes", *marks)
    for call in ("segment", "detect"):
        maps = once_in_child(count, call, shapes)
        line(call, *(f"{maps[k - 1]:,}" for k in marks))


if __name__ == "__main__":
    main()
