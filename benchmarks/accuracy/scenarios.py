"""The share of right answers that the default call gives on each kind of hard series."""

import argparse
import warnings
import zlib

import numpy as np

import dcdp_jax as dcdp

from ..common.harness import announce, heading, line
from ..series.kinds import KINDS


def answer(X, y=None, **options):
    """The result of `detect`, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dcdp.DCDPWarning)
        result = dcdp.detect(X, y, **options)
    return result, [str(warning.message) for warning in caught]


def draw(name, seed):
    return KINDS[name].draw(np.random.default_rng([seed, zlib.crc32(name.encode())]))


def is_right(case):
    try:
        return case.right(*answer(case.X, case.y, **case.options))
    except ValueError:  # every case is valid input, so a refusal is a wrong answer
        return False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = sorted({kind.part for kind in KINDS.values()})
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND")
    parser.add_argument("--trials", type=int, default=40, help="fewer on costly kinds")
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    options = parser.parse_args()
    announce()
    heading("Series", "Trials", "Right", "Target")
    for name in options.kinds:
        if (kind := KINDS[name]).part in options.parts:
            seeds = range(options.seed, options.seed + max(options.trials // kind.cost, 1))
            share = np.mean([is_right(draw(name, seed)) for seed in seeds])
            verdict = f"{kind.target:.0%}" + ", missed" * bool(share < kind.target)
            line(name.replace("_", " "), len(seeds), f"{share:.0%}", verdict)


if __name__ == "__main__":
    main()
