"""The periods of seasons, in rows or as durations, and each row's place in their cycles."""

import datetime
import math
import numbers
import re
from typing import Any

import numpy as np

from .labels import Labels

Period = float | datetime.timedelta

_DAY = datetime.timedelta(days=1)
_UNITS = {"Y": 365.25, "W": 7, "D": 1, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86_400}
_UNITS |= {"ms": _UNITS["s"] / 1000, "d": 1, "H": _UNITS["h"]}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)?\s*([a-zA-Z]+)\s*")
_UNEVEN = 0.25  # of a step, by which labels may be off their lattice, as months are
_WEEKS = 4  # a time of the week is worked if it has a row in more than one of so many


def _period(value: Any) -> Period:
    period = value
    if isinstance(value, str) and (parts := _DURATION.fullmatch(value)) and parts[2] in _UNITS:
        period = _DAY * (float(parts[1] or 1) * _UNITS[parts[2]])
    elif isinstance(value, np.timedelta64):
        period = value.astype("m8[us]").item()
    if isinstance(period, datetime.timedelta):
        if period > 0 * _DAY:
            return period
    elif isinstance(period, numbers.Real) and 2 <= float(period) < math.inf:
        return float(period)
    raise ValueError(
        'Each of seasons must be a number of rows, 2 or more, or a duration such as "7D" or '
        f'"24h", in Y, W, D, h, min, s or ms; got {value!r}.'
    )


def check_seasons(seasons: Any) -> tuple[Period, ...]:
    """The distinct periods in a list, or the one that is given alone."""
    if seasons is None:
        return ()
    return tuple(dict.fromkeys(map(_period, seasons if np.ndim(seasons) else [seasons])))


def spelled(period: Period) -> str:
    """A period as it would be written in a call."""
    if not isinstance(period, datetime.timedelta):
        return f"{period:.6g}"
    unit = next((unit for unit in ("D", "h", "min") if period / _DAY >= _UNITS[unit]), "s")
    return f'"{period / _DAY / _UNITS[unit]:.6g}{unit}"'


def usual_step(times: np.ndarray) -> float:
    """The mean of the steps between these times that are about as long as most; NaN if none."""
    steps = np.abs(np.diff(times))
    if not (steps := steps[steps > 0]).size:
        return math.nan
    middle = np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2]
    return float(np.mean(steps, where=np.abs(steps - middle) < _UNEVEN * middle))


def row_numbers(labels: Labels | None, n: int, period: float) -> np.ndarray:
    """The rows' numbers for a season of so many, which skip those missing from even labels.

    Gaps that come regularly, as weekends do among trading days, are no missing rows. Holidays
    among those are, for a season that keeps step with the week.
    """
    plain = np.arange(n, dtype=float)
    if labels is None or labels.clock() is None:
        return plain
    times = labels.elapsed()
    steps = np.diff(times) / (step := usual_step(times))
    whole = np.round(steps)
    if not np.all((whole > 0) & (np.abs(steps - whole) < _UNEVEN)):
        return plain
    slots, week = np.append(0, np.cumsum(whole)).astype(int), max(round(7 / step), 1)
    weekly = labels.times is not None and abs(week * step - 7) < 0.01 and week < 7 * n
    if weekly and slots[-1] >= _WEEKS * week:
        weeks, phase = np.divmod(slots, week)
        worked = np.bincount(phase, minlength=week) > weeks[-1] / _WEEKS
        if 0 < 7 * (rows := worked.sum()) <= 6 * week:
            in_step = rows % period == 0 or period == 2 * rows
            return weeks * rows + np.cumsum(worked)[phase] - 1.0 if in_step else plain
    runs = np.diff(np.flatnonzero(whole > 1))
    regular = len(runs) > 1 and 2 * np.bincount(runs).max() > len(runs)
    return plain if regular else slots.astype(float)


def _too_long(period: Period, span: str) -> ValueError:
    return ValueError(
        f"A season of period {spelled(period)} is longer than half the series, which has {span}. "
        "It needs two cycles to be told from changes. Leave it out, or pass more rows."
    )


def in_rows(period: Period, n: float) -> float:
    """A period for n rows that have no dates."""
    if isinstance(period, datetime.timedelta):
        raise ValueError(
            f"The season {spelled(period)} is a duration, and the rows have no dates. Give its "
            "period in rows, or pass detect a frame with a column or an index of dates."
        )
    if n < 2 * int(period):
        raise _too_long(period, f"{n:,.0f} rows")
    return period


def _on_dates(period: datetime.timedelta, days: np.ndarray) -> float:
    """The rows in such a period."""
    if np.isnan(days).any():
        raise ValueError(
            f"Row {np.isnan(days).argmax()} has no date, which the season {spelled(period)} needs. "
            "Drop that row, or give the period in rows."
        )
    step, span = usual_step(days), np.ptp(days)
    rows = period / _DAY / step
    rows = float(round(rows)) if abs(rows - np.round(rows)) < 0.02 else rows
    if not span / step + 1.5 >= 2 * np.floor(rows):
        raise _too_long(period, f"{span:.4g} days from its first date to its last")
    if rows < 2:
        raise ValueError(
            f"The season {spelled(period)} needs two rows or more in each cycle, and the rows lie "
            f"{step:.4g} days apart. Leave it out."
        )
    return rows


def cycles(
    seasons: tuple[Period, ...], labels: Labels | None, n: int
) -> tuple[tuple[float, ...], np.ndarray]:
    """The rows in each season's cycle, and (seasons, n): the share of it that each row is at."""
    periods, turns = [], np.empty((len(seasons), n))
    for period, own in zip(seasons, turns, strict=True):
        if isinstance(period, datetime.timedelta) and labels and labels.times is not None:
            periods.append(_on_dates(period, days := labels.local_days()))
            own[:] = days / (period / _DAY)
        else:
            numbers = row_numbers(labels, n, in_rows(period, math.inf))
            periods.append(in_rows(period, numbers[-1] + 1))
            own[:] = numbers / periods[-1]
    return tuple(periods), turns - np.floor(turns)
