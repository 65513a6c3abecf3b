"""The monitor beside gridcp, and its time and memory on many streams and on a long one."""

import argparse
import functools
import time

import jax
import numpy as np

import dcdp_jax as dcdp

from ..common.harness import (
    announce,
    duration,
    heading,
    line,
    once_in_child,
    peak_bytes,
    timed,
    warm,
)
from ..series.streams import first_alert, shift

REFERENCE, QUIET = 5000, 4000  # rows


def rows_between(firsts):
    """The mean rows to an alert, from streams that end after `QUIET` rows if none has come."""
    return np.sum(firsts) / max(np.sum(np.array(firsts) < QUIET), 1)


def matched(paths, wanted):
    """Thresholds for scores (streams, rows, kinds) that alert equally often, and so in all."""
    peaks = paths.max(axis=1)

    def miss(bars):
        return abs(rows_between([first_alert(np.any(a > bars, axis=1)) for a in paths]) - wanted)

    return min((np.quantile(peaks, q, axis=0) for q in np.linspace(0.02, 1, 200)), key=miss)


def race(p, references, rng):
    """gridcp knows the noise, and its thresholds are set to the rate of alerts that we measure."""
    from gridcp import GridDetector
    from gridcp.scores import CUSUM

    score = CUSUM(p, "max-sum" if p > 1 else "max", enable_penalty=False)
    peer = GridDetector(score=score, threshold=np.full(score.n_scores, np.inf))
    init, update = dcdp.online(patience=5000)

    def scored(state, rows, bars=np.inf):
        scores = []
        for row in rows:
            state, said = peer.update(state, row)
            scores.append(said["max_score"])
            if np.any(scores[-1] > bars):
                break
        return state, np.array(scores)

    X = rng.standard_normal((REFERENCE, p))
    warm(functools.partial(update, init(X), X[:QUIET]), seconds=0)
    states, firsts, paths, seconds = [], [], [], []
    for _ in range(references):
        X = rng.standard_normal((REFERENCE, p))
        states.append((ours := init(X), theirs := scored(peer.init_state(), X)[0]))
        for X in rng.standard_normal((5, QUIET, p)):
            own, (_, signal) = timed(lambda: update(ours, X))  # noqa: B023
            other, (_, path) = timed(lambda: (None, scored(theirs, X)[1]))  # noqa: B023
            firsts.append(first_alert(signal.alert))
            paths.append(path)
            seconds.append((own, other))
    bars = matched(np.array(paths), patience := rows_between(firsts))
    own, other = np.mean(seconds, axis=0)
    speeds = f"{QUIET / own:,.0f}", f"{QUIET / other:,.0f}", f"{other / own:.1f}"
    for moved in sorted({1, min(5, p), p}):
        delays = []
        for ours, theirs in states * 20:
            X, start = rng.standard_normal((1000, p)), rng.integers(100)
            X[start:] += shift(rng, p, moved)
            both = first_alert(update(ours, X)[1].alert) + 1, len(scored(theirs, X, bars)[1])
            delays += [np.subtract(both, start)] * int(min(both) > start)
        own, other = np.mean(delays, axis=0)
        line(p, f"{round(patience, -2):,.0f}", moved, f"{own:.1f}", f"{other:.1f}", *speeds)


def growth(marks, work):
    """The seconds of `work`, and the peak of memory, by each of so many calls."""
    spent, found = 0.0, []
    for k in range(1, marks[-1] + 1):
        spent += work()
        found += [(spent, peak_bytes())] * (k in marks)
    return found


def many_streams(streams):
    """Calls of 100 rows, after references of 500."""
    rng, (init, update) = np.random.default_rng(0), dcdp.online()
    references = rng.standard_normal((streams, 500, 10), np.float32)
    start = jax.jit(jax.vmap(init)).lower(references).compile()
    learning, state = timed(lambda: start(references))
    rows = rng.standard_normal((streams, 100, 10), np.float32)
    step = jax.jit(jax.vmap(update), donate_argnums=0).lower(state, rows).compile()

    def work():
        nonlocal state
        rng.standard_normal(dtype=np.float32, out=rows)
        begun = time.perf_counter()
        state = jax.block_until_ready(step(state, rows)[0])
        return time.perf_counter() - begun

    yield learning, growth((5, 10, 20), work)


def long_stream(calls):
    """Calls of 10,000 rows of 10 columns to a `Monitor`."""
    rng, raised = np.random.default_rng(0), []
    monitor = dcdp.Monitor(rng.standard_normal((1000, 10)))
    monitor.update(rng.standard_normal(10))

    def work():
        X, begun = rng.standard_normal((10_000, 10)), time.perf_counter()
        raised.append(len(monitor.update(X)))
        return time.perf_counter() - begun

    yield growth((calls // 10, calls // 2, calls), work), sum(raised)


def scale(options):
    heading("Streams", "Rows of each", "Time", "Rows a second", "Peak memory")

    def show(streams, counts, found):
        for rows, (spent, peak) in zip(counts, found, strict=True):
            cells = duration(spent), f"{streams * rows / spent:,.0f}", f"{peak / 2**20:,.0f} MiB"
            line(f"{streams:,}", f"{rows:,}", *cells)

    learning, found = once_in_child(many_streams, options.streams)
    show(options.streams, (500, 1000, 2000), found)
    found, raised = once_in_child(long_stream, options.rows // 10_000)
    show(1, (options.rows // 10, options.rows // 2, options.rows), found)
    print(f"\nLearning all the references took {duration(learning)}.", end=" ")
    print(f"The long stream raised {raised:,} alerts at a patience of 10,000.")


def peer(options):
    columns = "Columns that move", "Our delay", "gridcp's", "Our rows a second", "gridcp's", "Ratio"
    heading("p", "Rows between false alerts", *columns)
    for p in options.widths:
        race(p, options.references, np.random.default_rng([5000, p]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["peer", "scale"], default=["peer", "scale"])
    parser.add_argument("--widths", nargs="+", type=int, default=[1, 10, 100, 1000])
    parser.add_argument("--references", type=int, default=20)
    parser.add_argument("--streams", type=int, default=10_000)
    parser.add_argument("--rows", type=int, default=10_000_000)
    options = parser.parse_args()
    announce()
    for part in options.parts:
        {"peer": peer, "scale": scale}[part](options)


if __name__ == "__main__":
    main()
