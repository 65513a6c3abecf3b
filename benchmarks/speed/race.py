"""The default `detect`, NumPy in and result out, beside its peers.

Each time is taken in a fresh process. The libraries take turns, and the best turn of each counts.
"""

import argparse

import numpy as np

import dcdp_jax as dcdp

from ..common import peers
from ..common.harness import (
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
from ..common.workloads import SIMULATORS, describe, simulate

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
        yield warm(work, 3, untimed=0), distance(draws, answers)


def take_turns(work, rivals, turns, limit):
    """Our figures; and each peer's time and distance, or why it has none."""
    mine, others = [], {peer: [] for peer in rivals}
    failed = {}
    for _ in range(turns):
        mine.append(once_in_child(ours, *work))
        for peer in (peer for peer in rivals if peer not in failed):
            runs, why = in_child(theirs, peer, *work, limit=limit)
            others[peer] += runs
            if not others[peer]:
                failed[peer] = why
    return np.min(mine, axis=0), {peer: min(runs) for peer, runs in others.items() if runs} | failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=90, help="seconds for each peer")
    parser.add_argument("--models", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    limit = options.limit
    announce()
    columns = "Warm", "Distance", "First call", "Peak memory", "Peer", "Its time", "Its distance"
    heading("Work", *columns, "Speed-up")
    for *work, rivals in (entry for entry in WORK if entry[0] in options.models):
        (seconds, error, first, peak), others = take_turns(work, rivals, options.turns, limit)
        name = f"{work[3]:,} series, " * (work[3] > 1) + describe(*work[:3])
        mine = duration(seconds), f"{error:g}", duration(first), f"{peak / 1e9:.2f} GB"
        for peer, best in others.items():
            if isinstance(best, str):
                other = best, "", f"over {limit / seconds:.0f}×" if best.startswith("over") else ""
            else:
                other = duration(best[0]), f"{best[1]:g}", f"{best[0] / seconds:.3g}×"
            line(name, *mine, peer.__name__, *other)


if __name__ == "__main__":
    main()
