"""Warm times and first calls of this checkout over those of an earlier commit, in one run.

Each time is taken in a fresh process. The two versions take turns, and the best turn counts.
"""

import argparse
import json
import os
import subprocess
import sys

import numpy as np

from ..common.harness import ROOT, announce, checkout, duration, heading, line
from ..common.workloads import describe
from .race import WORK

CHILD = "from benchmarks.speed.race import ours; t = next(ours(*{})); print([t[0], t[2]])"


def times(folder, work):
    """The warm time and the first call of the package in this folder."""
    command = [sys.executable, "-c", CHILD.format(work)]
    return json.loads(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(WORK)))
    options = parser.parse_args()
    os.environ["DCDP_CACHE"] = "off"
    announce()
    heading("Work", "Warm", "Then", "Ratio", "First call", "Then", "Ratio")
    with checkout(options.commit) as earlier:
        for *work, _ in (WORK[row] for row in options.rows):
            turns = [[times(at, work) for at in (ROOT, earlier)] for _ in range(options.turns)]
            cells = [
                cell
                for now, then in np.min(turns, axis=0).T
                for cell in (duration(now), duration(then), f"{now / then:.2f}")
            ]
            line(f"{work[3]:,} series, " * (work[3] > 1) + describe(*work[:3]), *cells)


if __name__ == "__main__":
    main()
