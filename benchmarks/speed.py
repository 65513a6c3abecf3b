"""The default `detect`, NumPy in and result out, beside its peers. Each runs in a fresh process."""

import argparse

import numpy as np

import dcdp_jax as dcdp

from . import peers
from .harness import (
    announce,
    duration,
    heading,
    in_child,
    line,
    once_in_child,
    peak_bytes,
    timed,
    warm,
)
from .workloads import SIMULATORS, describe, simulate

WORK = [  # model, n, p, series, peers
    ("mean", 100_000, 100, 1, [peers.rustures]),
    ("mean", 1_000_000, 1, 1, [peers.rustures]),
    ("mean", 200, 100, 1, [peers.skchange, peers.fastcpd]),
    ("regression", 200, 100, 1, [peers.fastcpd]),
    ("regression", 2000, 100, 1, [peers.fastcpd]),
    ("precision", 20_000, 20, 1, [peers.ruptures_rs]),
    ("mean", 500, 20, 1000, [peers.rustures]),
]


def distance(draws, answers):
    pairs = zip(draws, answers, strict=True)
    return np.mean([dcdp.metrics.hausdorff(draw.change_points, found) for draw, found in pairs])


def ours(model, n, p, series):
    draws = [simulate(model, n, p, seed) for seed in range(series)]

    def work():
        if series == 1:
            return [dcdp.detect(draws[0].X, draws[0].y, model=model).change_points]
        return [r.change_points for r in dcdp.detect_many([d.X for d in draws], progress=False)]

    first, answers = timed(work)
    yield warm(work, 3), distance(draws, answers), first, peak_bytes()


def theirs(peer, model, n, p, series):
    draws = [simulate(model, n, p, seed) for seed in range(series)]

    def work():
        return [peer(model, draw.X, draw.y) for draw in draws]

    first, answers = timed(work)
    yield first, distance(draws, answers)
    if first < 60:  # the first call may have compiled or imported
        yield warm(work, 3), distance(draws, answers)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=90, help="seconds for each peer")
    parser.add_argument("--models", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    options = parser.parse_args()
    limit = options.limit
    announce()
    columns = "Warm", "Distance", "First call", "Peak memory", "Peer", "Its time", "Its distance"
    heading("Work", *columns, "Speed-up")
    for *work, rivals in (entry for entry in WORK if entry[0] in options.models):
        seconds, error, first, peak = once_in_child(ours, *work)
        name = f"{work[3]:,} series, " * (work[3] > 1) + describe(*work[:3])
        mine = duration(seconds), f"{error:g}", duration(first), f"{peak / 1e9:.2f} GB"
        for peer in rivals:
            runs, why = in_child(theirs, peer, *work, limit=limit)
            other = why, "", f"over {limit / seconds:.0f}×" if why.startswith("over") else ""
            if runs:
                other = duration(runs[-1][0]), f"{runs[-1][1]:g}", f"{runs[-1][0] / seconds:.3g}×"
            line(name, *mine, peer.__name__, *other)


if __name__ == "__main__":
    main()
