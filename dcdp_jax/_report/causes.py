"""Why a column does not move in steps: a cycle, swings, a trend or a walk. Plain NumPy."""

import numpy as np

_LEAP = 7.0  # in median moves: about five deviations of a Gaussian one

_LAGS = 10  # over which a large value may foretell others
_PADDING = 8  # frequencies tried for each one that the rows resolve
_PEAK = 8.0  # a cycle has this many times the power of any frequency near it
_SLOW = 4.0  # a slow series has this many times the Allan variance in long blocks as in short ones


def _residuals(x: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    design = np.column_stack([np.ones(len(x)), *columns])
    return x - design @ np.linalg.lstsq(design, x)[0]


def slowness(x: np.ndarray) -> np.ndarray:
    """The Allan variance of each column in blocks of a 32nd of its rows, over that in single rows.

    It is scaled so that a slow column has more than 1.
    """
    block = max(len(x) // 32, 2)
    means = x[: len(x) // block * block].reshape(-1, block, *x.shape[1:]).mean(axis=1)
    coarse, fine = (np.mean(np.diff(a, axis=0) ** 2, axis=0) for a in (means, x))
    return block * coarse / np.where(fine > 0, fine, 1) / _SLOW


def slant(x: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """The evidence that each column slopes within these parts; over 1 if it is beyond chance."""

    def squared_z(values: np.ndarray) -> np.ndarray:
        time = np.arange(len(values)) - (len(values) - 1) / 2
        fine = np.mean(np.diff(values, axis=0) ** 2, axis=0) / 2
        return (time @ values) ** 2 / (time @ time) / np.where(fine > 0, fine, 1)

    squares = [squared_z(x[part]) for part in parts if len(part) > 1]
    return np.sum(squares, axis=0) / (2 * len(squares) + _SLOW * np.log(2 * x.shape[1]))


def period(x: np.ndarray, fewest: float = 2.4) -> float:
    """The length of a cycle that stands out and repeats at least `fewest` times, or else 0."""
    time = np.linspace(-1, 1, len(x))

    def power(values: np.ndarray) -> np.ndarray:
        return np.abs(np.fft.rfft(values, _PADDING * len(x))) ** 2

    def without(turns: float) -> np.ndarray:
        angle = 2 * np.pi * turns * np.arange(len(x)) / len(x)
        return _residuals(x, time, np.sin(angle), np.cos(angle))

    seen = power(_residuals(x, time))
    turns = np.arange(len(seen)) / _PADDING
    # A walk has its power at the lowest frequencies, so a second look favours higher ones.
    for weights in (1, turns**2):
        peak = np.argmax(seen * weights * (turns >= fewest))
        apart = np.abs(turns - turns[peak])
        rival = seen[(apart > 2) & (apart < max(turns[peak] / 2, 4) - 0.5)].max(initial=0)
        if rival > seen[peak] / 2:
            continue  # a sine leaks little so far from its peak, so no fit could clear this rival
        tried = turns[peak] + np.linspace(-1, 1, 21) / _PADDING
        best = min(tried, key=lambda t: np.sum(without(t) ** 2))
        near = np.abs(turns - best) < max(best / 2, 4)
        if best >= fewest and seen[peak] > _PEAK * power(without(best))[near].max():
            return len(x) / best
    return 0.0


def swings(x: np.ndarray) -> bool:
    """Whether the Allan variance peaks at a short scale, as it does when moves keep reversing."""
    blocks = 2 ** np.arange(max(len(x) // 32, 1).bit_length())
    means = [x[: len(x) // b * b].reshape(-1, b).mean(axis=1) for b in blocks]
    allan = blocks * np.array([np.mean(np.diff(level) ** 2) for level in means])
    peak = np.argmax(allan)
    return bool(allan[peak] > _SLOW * allan[0] and allan[peak] > 2 * allan[peak:].min())


def is_trend(x: np.ndarray, steps: list[np.ndarray]) -> bool:
    """Whether a bent line, alone or with these steps, leaves nothing slow or next to nothing."""
    time = np.linspace(-1, 1, len(x))

    def left(*more: np.ndarray) -> np.ndarray:
        bends = (np.abs(time - knot) for knot in np.linspace(-0.9, 0.9, 37))
        return min((_residuals(x, time, time**2, bend, *more) for bend in bends), key=np.var)

    both, stairs = left(*steps), _residuals(x, *steps)
    smooth = slowness(left()) < 0.5 or slowness(both) < min(1, slowness(stairs) / 2)
    return bool(smooth or both.var() < stairs.var() / 100)


def surging(noise: np.ndarray) -> np.ndarray:
    """The columns of centred noise (m, d) with a skew over 1 and an autocorrelation over 1 / 3."""
    unit = noise / (noise.std(axis=0) + 1e-30)
    chance = np.sqrt(2 * np.log(2 * noise.shape[1]) / len(noise))
    skew, lagged = np.mean(unit**3, axis=0), np.mean(unit[1:] * unit[:-1], axis=0)
    return (np.abs(skew) > 1 + chance) & (lagged > 1 / 3 + chance)


def clustering(noise: np.ndarray) -> np.ndarray:
    """For each column of noise (m, d), a z score for large values being followed by large ones.

    It is that of the autocorrelations of the sizes, less what those of the values explain: for a
    Gaussian series, their squares.
    """

    def lagged(x: np.ndarray) -> np.ndarray:
        unit = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-30)
        return np.array([np.mean(unit[k:] * unit[:-k], axis=0) for k in range(1, _LAGS + 1)])

    linear = lagged(noise) ** 2
    excess = np.sum(lagged(np.abs(noise)) - linear, axis=0) / (1 + 2 * linear.sum(axis=0))
    return excess * np.sqrt(len(noise) / _LAGS)


def lasting_jumps(column: np.ndarray) -> np.ndarray:
    """The rows at which a column leaps far beyond its usual moves, and stays for three rows."""
    moves = np.abs(np.diff(column))
    usual = np.median(moves[moves > 0]) if np.any(moves > 0) else 0
    rows = np.flatnonzero(moves > _LEAP * usual) + 1
    gaps = np.diff(rows, prepend=-3, append=len(column) + 3)
    return rows[np.minimum(gaps[:-1], gaps[1:]) >= 3]


def wander_odds(x: np.ndarray, points: np.ndarray, share: float) -> float:
    """The log odds of an AR(1) under white noise against steps at these rows.

    The first has Whittle's likelihood. The steps pay for their levels, and this `share` of what it
    takes to say where they lie.
    """
    n, count, parts = len(x), len(points), np.split(x - x.mean(), points)
    rows, levels, spreads = np.array([[len(part), part.mean(), part.var()] for part in parts]).T
    noise = rows @ spreads / n + 1e-30
    sizes = rows * min(np.mean(levels**2), np.mean(np.diff(levels) ** 2)) / noise
    steps = n * np.log(noise) + np.sum(np.log1p(sizes) + 1)
    steps += 2 * share * count * (np.log(n / count) + 1)
    power = np.abs(np.fft.rfft(x)[1:]) ** 2 / n + 1e-30
    cosine = np.cos(2 * np.pi / n * np.arange(1, len(power) + 1))
    rho, weight = 1 - 0.5 ** np.arange(1, 8)[:, None, None], 2.0 ** np.arange(-9, 2)[:, None]
    shape = 1 + weight / (1 + rho**2 - 2 * rho * cosine)
    wander = n * np.min(np.log(np.mean(power / shape, axis=-1)) + np.log(shape).mean(axis=-1))
    return float(steps - wander) / 2
