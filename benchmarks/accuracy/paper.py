"""The paper's 15 table rows and its figures, with the default call and peers on the same draws."""

import argparse
import time

import numpy as np

import dcdp_jax as dcdp

from ..common import peers
from ..common.harness import announce, heading, in_child, line
from ..series.paper import NOISY_ROWS, PAPER_ROWS, oracle
from . import figures

PEERS = [peers.skchange, peers.fastcpd, peers.changeforest]
FEWEST_TRIALS = 25  # of a peer, however slow it is


def score(row, seeds, find):
    """The trials with the right count, and over those, our mean distance and the oracle's."""
    distances = []
    for seed in seeds:
        data = row.simulate(seed=seed)
        if len(found := find(data)) == len(data.change_points):
            answers = found, oracle(row.model, data)
            distances.append([dcdp.metrics.hausdorff(data.change_points, a) for a in answers])
    return len(distances), *(np.mean(distances, axis=0) if distances else [np.nan] * 2)


def peer_trials(peer, row, seeds, limit):
    end = time.monotonic() + limit
    for done, seed in enumerate(seeds):
        if done >= FEWEST_TRIALS and time.monotonic() > end:
            return
        data = row.simulate(seed=seed)
        yield len(peer(row.model, data.X, data.y)) == len(data.change_points)


def our_table(seeds, penalty):
    counts = f"Right count, of {len(seeds)}", "Paper's, of 100"
    heading("Model", "Setting", *counts, "Distance", "Oracle's", "Paper's")
    total = 0
    for row in PAPER_ROWS + NOISY_ROWS:

        def find(data, row=row):
            return dcdp.detect(data.X, data.y, model=row.model, penalty=penalty).change_points

        right, distance, best = score(row, seeds, find)
        total += right * (row in PAPER_ROWS)
        paper = ["" if v is None else v for v in (row.paper_right, row.paper_distance)]
        line(row.model, row.name, right, paper[0], f"{distance:.2f}", f"{best:.2f}", paper[1])
    line("the 15 rows", "", total, sum(row.paper_right for row in PAPER_ROWS), "", "", "")


def peer_table(seeds, limit):
    heading("Model", "Setting", *(f"{peer.__name__}: right / tried" for peer in PEERS))
    for row in PAPER_ROWS:
        runs = (in_child(peer_trials, peer, row, seeds, limit) for peer in PEERS)
        line(row.model, row.name, *(f"{sum(ok)} / {len(ok)}" if ok else why for ok, why in runs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["auto", "cv", "peers", "figures"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    parser.add_argument("--limit", type=float, default=10, help="seconds for a peer's row")
    options = parser.parse_args()
    announce()
    seeds = range(options.seed, options.seed + options.trials)
    for part in options.parts:
        if part == "peers":
            peer_table(seeds, options.limit)
        elif part == "figures":
            figures.draw(seeds)
        else:
            our_table(seeds, part)


if __name__ == "__main__":
    main()
