"""The memory maps of a process that meets one new shape after another. Linux only."""

import argparse

import numpy as np

import dcdp_jax as dcdp
from dcdp_jax._input.limits import memory_maps

from .harness import announce, heading, line, once_in_child


def count(call, shapes):
    X, maps = np.random.default_rng(0).standard_normal((100 + shapes, shapes)), []
    for k in range(shapes):
        if call == "segment":
            dcdp.segment(X[: 100 + k, :3]).count.block_until_ready()
        else:
            _ = dcdp.detect(X[:100, : k + 1]).params
        maps.append(memory_maps()[0])
    yield maps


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
