"""The Gaussian, graph, autoregression, trend and distribution models against their nearest peers.

A score is the share of trials with the right count and every change within 2% of the rows, or 5
rows; or, where it says ARI, the mean adjusted Rand index. Times are medians of the warm calls. Each
case runs in a fresh process for us and for each peer, and lists the peer that scores best.
"""

import argparse
import functools
import os
import statistics
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score

import dcdp_jax as dcdp

from ..common import data, peers
from ..common.harness import (
    announce,
    duration,
    heading,
    in_child,
    line,
    once_in_child,
    peak_bytes,
    timed,
)
from ..series import further as made

PEER_SECONDS = 90  # for all its trials of one case; it is judged on those that it finishes
NORMAL = ["ruptures_rs", "fastcpd_mean_variance", "skchange_gaussian"]
WIDE = ["ruptures_rs", "skchange_gaussian", "changeforest"]
FOREST = ["changeforest"]


class Case(NamedTuple):
    title: str
    model: str
    draw: Any  # a function of a generator, or the name of a folder of labelled runs
    peers: list
    trials: int = 100
    by_index: bool = False
    seasons: int | None = None


def tables():
    names = "iris", "wine", "breast_cancer", "digits"
    return [Case(name, "distribution", made.by_class(name), FOREST, 20, True) for name in names]


CASES = [
    Case("Level and spread, 300 x 1", "gaussian", made.level_and_spread, NORMAL),
    Case("Level, then spread, 6,000 x 10", "gaussian", made.levels_and_spreads, NORMAL, 20),
    Case("One pair to 0.8, 500 x 200", "graph", made.one_pair, WIDE),
    Case("20 loud rows, 600 x 50", "graph", made.loud_stretch, WIDE, 40),
    Case("Transition alone, 600 x 5", "var", made.turned_transition, ["fastcpd_var"]),
    Case("Transition alone, 2,000 x 50", "var", made.wide_transition, ["fastcpd_var"], 10),
    Case("mocap", "var", "mocap", ["fastcpd_var", "ruptures_rs", *FOREST], by_index=True),
    Case("bees", "var", "bees", ["fastcpd_var", "ruptures_rs", *FOREST], by_index=True),
    Case("tssb", "var", "tssb", ["fastcpd_ten_lags", "ruptures_rs", *FOREST], by_index=True),
    Case("A V, 200 x 1", "trend", made.vee, ["skchange_trend", "skchange_bends"]),
    Case("A step on a slope, 200 x 1", "trend", made.step_on_a_slope, ["skchange_trend"]),
    Case("144 months, a step", "trend", made.months, ["skchange_trend"], seasons=12),
    *tables(),
    Case("Dirichlet, 1,000 x 20", "distribution", made.dirichlet, FOREST, 20, True),
    Case("Covariance, 600 x 5", "distribution", made.covariance, FOREST, 20, True),
    Case("Covariance, 10,000 x 20", "distribution", made.long_covariance, FOREST, 5, True),
]


def draws(case, seeds=None):
    if not isinstance(case.draw, str):
        return [case.draw(np.random.default_rng(seed)) for seed in seeds or range(case.trials)]
    runs = data.labelled_runs(case.draw)
    return [(X.to_numpy(float), np.flatnonzero(np.diff(ids)) + 1) for _, X, ids in runs]


def score(case, n, true, found):
    if case.by_index:
        ids = (np.searchsorted(points, np.arange(n), side="right") for points in (true, found))
        return adjusted_rand_score(*ids)
    return len(true) == len(found) and np.all(np.abs(np.subtract(true, found)) <= max(n / 50, 5))


def ours(model, X, y, seasons=None):
    return dcdp.detect(X, model=model, seasons=seasons, progress=False).change_points


def trials(number, who):
    """Each trial's score, the time of its first call, and that of a warm one."""
    os.environ["DCDP_QUICK_START"] = "off"  # so that a second call is a warm one
    case, seen = CASES[number], set()
    search = ours if who == "ours" else getattr(peers, who)
    search = functools.partial(search, seasons=case.seasons) if case.seasons else search
    for X, true in draws(case):
        first, found = timed(lambda X=X: np.sort(np.asarray(search(case.model, X, None), int)))
        cold = not seen or who == "ours" and X.shape not in seen  # it may have compiled
        again = timed(lambda X=X: search(case.model, X, None))[0] if cold and first < 60 else first
        seen.add(X.shape)
        yield score(case, len(X), true, found), first, again


def cells(case, results):
    scores, _, times = zip(*results, strict=True)
    shown = f"ARI {np.mean(scores):.2f}" if case.by_index else f"{np.mean(scores):.0%}"
    return shown, duration(statistics.median(times))


def race(number):
    case, total = CASES[number], len(draws(CASES[number]))
    if not total:
        return
    own, why = in_child(trials, number, "ours")
    if why:
        raise SystemExit(f"{case.title} {why}")
    runs = {who: in_child(trials, number, who, limit=PEER_SECONDS) for who in case.peers}
    best = max(runs, key=lambda who: np.mean([trial[0] for trial in runs[who][0]] or [-1]))
    results, why = runs[best]
    name = best + f" ({len(results)} trials)" * (0 < len(results) < total)
    theirs = cells(case, results) if results else (why, "")
    model = case.model + f", period {case.seasons}" * bool(case.seasons)
    line(model, case.title, total, *cells(case, own), duration(own[0][1]), name, *theirs)


def stocks():
    X = data.array("sp500_returns.npy")
    seconds, result = timed(lambda: dcdp.detect(X, model="graph", progress=False))
    yield seconds, peak_bytes(), result.change_points.tolist()


def named_pairs():
    """How often the pair is named first, and how often an entry that did not move is named."""
    first, wrong = [], []
    for seed in range(100):
        X = made.one_pair(np.random.default_rng(seed))[0]
        named = dcdp.detect(X, model="graph", progress=False).changed_features()
        first.append([entries[:1].tolist() for entries in named] == [[[11, 77]]])
        wrong.append(any(not np.isin(entries, [11, 77]).all() for entries in named))
    yield np.mean(first), np.mean(wrong)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["gaussian", "graph", "var", "trend", "distribution"]
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    models = parser.parse_args().models
    announce()
    heading("Model", "Series", "Trials", "Score", "Warm", "First call", "Peer", "Score", "Warm")
    for number, case in enumerate(CASES):
        if case.model in models:
            race(number)
    if "graph" in models:
        first, wrong = once_in_child(named_pairs)
        print(f"\nThe pair is named first in {first:.0%}; another column appears in {wrong:.0%}.")
    if "graph" in models and data.array("sp500_returns.npy") is not None:
        seconds, peak, points = once_in_child(stocks)
        print(f"S&P 500: first call {duration(seconds)}, peak {peak / 1e9:.1f} GB, rows {points}")


if __name__ == "__main__":
    main()
