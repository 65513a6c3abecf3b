"""Seasons as covariates: their sines and cosines, and which of those the data support."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .dual import folded, in_chunks, slots, space

_MOST_HARMONICS = 128
_MOST_MEMORY = 0.95
_SLOW = (4, 24)
_BINS = 8  # of phase in a wave of the highest harmonic, at least
_LEAST_SHARE = 0.1  # of the residuals' variance that is taken for noise, and not for more harmonics


class Harmonics(NamedTuple):
    """The candidates of all seasons. Each field has an entry for each."""

    season: np.ndarray
    number: np.ndarray  # of its waves in one cycle of that season
    frequency: np.ndarray  # in waves per row

    def slow(self, n: float) -> np.ndarray:
        """Whether each is among the first of its season, and has few waves in n rows."""
        return (self.number <= _SLOW[0]) & (self.frequency * n <= _SLOW[1])

    def waves(self, turns: Any, chosen: Any) -> Any:
        """The cosines and then the sines in the `slots` of those chosen.

        `turns` (seasons, n) is the share of its cycle that each row has reached.
        """
        xp, own = space(turns), slots(chosen)
        angles = turns[self.season[own]] * (2 * np.pi * self.number[own, None]).astype(turns.dtype)
        both = xp.concatenate([xp.cos(angles), xp.sin(angles)])
        return both if xp is np else both * xp.tile(chosen, 2)[:, None]

    def total(self, turns: Any, chosen: Any, coefficients: Any) -> Any:
        """(c, n): the sum of the waves, given all their coefficients (2 * candidates, c)."""
        own = coefficients[slots(space(chosen).tile(chosen, 2))].T
        return in_chunks(lambda part: own @ self.waves(part, chosen), turns)


@functools.lru_cache(maxsize=64)
def harmonics_of(periods: tuple[float, ...]) -> Harmonics:
    """Those of seasons of so many rows. One that two seasons share is the shorter one's."""
    known: dict[float, tuple[int, int, float]] = {}
    for season in np.argsort(periods).tolist():
        for number in range(1, min(int(periods[season] / 2), _MOST_HARMONICS) + 1):
            frequency = number / periods[season]
            known.setdefault(round(math.log(frequency), 9), (season, number, frequency))
    seasons, numbers, frequencies = np.array(list(known.values())).reshape(-1, 3).T
    return Harmonics(seasons.astype(np.int32), numbers.astype(np.int32), frequencies)


def clearness(squares: Any, freedom: int, odds: Any) -> Any:
    """Chi-squared values (..., c) over their bar: above 1 if one column stands out, or all do.

    Noise passes the bar with log odds of less than -`odds` (Laurent and Massart, 2000).
    """
    xp, columns = space(squares), squares.shape[-1]

    def bar(freedom: int, odds: Any) -> Any:
        return freedom + 2 * (freedom * odds) ** 0.5 + 2 * odds

    alone = xp.max(squares, axis=-1) / bar(freedom, odds + math.log(columns))
    return xp.maximum(alone, xp.sum(squares, axis=-1) / bar(freedom * columns, odds))


class Noise(NamedTuple):
    """Each column's residuals as an AR(1)."""

    variance: Any
    memory: Any
    freedom: Any  # the rows less the parameters

    @classmethod
    def of(cls, variance: Any, memory: Any, freedom: Any, slow: Any) -> "Noise":
        """From the `memory` of residuals, of which a fit with this `slow_share` has taken some."""
        xp, seen = space(memory), memory
        for _ in range(2):
            memory = xp.minimum(memory, _MOST_MEMORY)
            taken = xp.minimum(slow * (1 + memory) / (1 - memory), 0.5)
            memory = seen + taken * (1 - seen)
        return cls(variance, xp.minimum(memory, _MOST_MEMORY), freedom)

    def less(self, gains: Any) -> "Noise":
        """What would be left if changes with these gains were fitted. They move no differences."""
        xp, fast = space(gains), self.variance * (1 - self.memory)
        variance = xp.maximum(self.variance - gains / self.freedom, fast)
        return Noise(variance, 1 - fast / variance, self.freedom)

    def beneath(self, powers: Any, cosines: Any, count: Any) -> "Noise":
        """What would be left if waves with these powers and `count` coefficients were fitted."""
        xp, least = space(powers), _LEAST_SHARE * self.variance * (1 - self.memory)
        spare = xp.maximum(1 - count / self.freedom, _LEAST_SHARE)
        variance = (self.variance - xp.sum(powers, axis=0) / self.freedom) / spare
        lagged = (self.variance * self.memory - xp.sum(powers * cosines, 0) / self.freedom) / spare
        variance = xp.minimum(xp.maximum(variance, least), self.variance)
        return Noise(variance, xp.clip(lagged / variance, 0, _MOST_MEMORY), self.freedom)

    def judged(self, gains: Any) -> Any:
        """Gains as chi-squared values, allowing for the error in the long-run variance."""
        freedom = self.freedom * (1 - self.memory) / (2 + 2 * self.memory)
        return freedom * space(gains).log1p(abs(gains) / (freedom * self.at(1.0)))

    def at(self, cosines: Any) -> Any:
        """The spectrum at the frequencies with these cosines.

        It is no less than the rows' differences show, in case white noise lies on a slow one.
        """
        rho = self.memory
        shape = (1 + rho) / (1 + rho**2 - 2 * rho * cosines)
        return self.variance * (1 - rho) * space(rho).maximum(shape, 1)


def supported(
    harmonics: Harmonics,
    turns: Any,
    chosen: Any,
    coefficients: Any,
    left: Any,
    weights: Any,
    noise: Noise,
    stride: float,
) -> tuple[Any, Any]:
    """Whether each is a first one, or more than the noise at its frequency makes; and its gain.

    Those `chosen` have been fitted, and have `left` these standardised residuals. They stay at half
    the bar, or they would come and go. All others show in the residuals' sums by phase. The rows
    lie about a `stride` apart.
    """
    xp, mass = space(left), space(left).sum(weights) / 2
    size = 1 << int(_BINS * harmonics.number.max()).bit_length()
    pulls = left * xp.sqrt(weights)
    sums = [folded((own * size + 0.5).astype(np.int32) & (size - 1), pulls, size) for own in turns]
    scores = xp.fft.rfft(xp.stack(sums))[harmonics.season, :, harmonics.number]
    cosines, sines = xp.split(coefficients, 2)
    power = mass * ((cosines + scores.real / mass) ** 2 + (sines - scores.imag / mass) ** 2)
    cosines = np.cos(2 * np.pi * np.minimum(harmonics.frequency * stride, 0.5))[:, None]
    # A pattern with many harmonics would pass for the noise against which each is judged.
    beneath = noise.beneath(power * ~chosen[:, None], cosines, 2 * xp.sum(~chosen))
    squares = power / beneath.at(cosines)
    clear = clearness(squares, 2, 1 + np.log(harmonics.number)) > 1 - chosen / 2
    return clear | (harmonics.number == 1), xp.sum(power / noise.variance, axis=1)
