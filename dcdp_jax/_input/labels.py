"""The labels of rows: dates with their time zone, periods, or any other index."""

import dataclasses
import datetime
import functools
import re
import zoneinfo
from typing import Any

import numpy as np

_DAY = np.timedelta64(1, "D")


def is_date(value: Any) -> bool:
    """Whether this is a date, a time on a date, or a pandas period."""
    return isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period"


def is_absent(value: Any) -> bool:
    """Whether this is None, NaN, NaT or pandas' NA."""
    if value is None or type(value).__name__ == "NAType":
        return True
    return np.ndim(value) == 0 and bool(value != value)


def holds_dates(values: Any) -> bool:
    """Whether the first of these objects that is present is a date."""
    return is_date(next((value for value in values if not is_absent(value)), None))


def time_zone(name: str) -> datetime.tzinfo:
    """The zone for one of Arrow's names: a place, or an offset such as +05:30."""
    if re.fullmatch(r"[+-]\d\d:?\d\d", name):
        offset = datetime.timedelta(hours=int(name[1:3]), minutes=int(name[-2:]))
        return datetime.timezone(-offset if name[0] == "-" else offset)
    return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)


def _instant(value: Any) -> np.datetime64:
    if is_absent(value):
        return np.datetime64("NaT", "us")
    if hasattr(value, "asfreq"):
        return np.datetime64(value.asfreq("us", "start").ordinal, "us")
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value, "us")


def _times(values: Any) -> np.ndarray | None:
    if getattr(values, "nlevels", 1) > 1:
        levels = (_times(values.get_level_values(k)) for k in range(values.nlevels))
        return next((times for times in levels if times is not None), None)
    if hasattr(values, "asfreq"):  # pandas 2 has no timestamp before 1677, but has such periods
        return np.asarray(values.asfreq("us", "start").asi8).view("datetime64[us]")
    if hasattr(values.dtype, "pyarrow_dtype") and values.dtype.kind in "Mm":
        return values.array.__arrow_array__().to_numpy()
    if getattr(values, "tz", None) is not None:
        return np.asarray(values.tz_convert(None))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "Mm":
        return np.asarray(values)
    if holds_dates(values) and all(is_date(value) or is_absent(value) for value in values):
        return np.array([_instant(value) for value in values])
    return None


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """One label for each row."""

    values: Any  # a pandas index or a NumPy array; with a `zone`, datetime64 in UTC
    zone: str | None = None
    name: str | None = None
    counts: bool = False  # whether they only number the rows of a larger frame

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Labels":
        return dataclasses.replace(self, values=self.values[rows])

    def shown(self) -> Any:
        """The labels as users get them. NumPy has no time zones, so zoned dates are objects."""
        if self.zone is None:
            return self.values
        moments, zone = self.values.astype("datetime64[us]").tolist(), time_zone(self.zone)
        local = [at and at.replace(tzinfo=datetime.UTC).astimezone(zone) for at in moments]
        return np.array(local, dtype=object)

    @functools.cached_property
    def times(self) -> np.ndarray | None:
        """datetime64, in UTC if there is a zone, or timedelta64; None for other labels."""
        return _times(self.values)

    @property
    def tzinfo(self) -> datetime.tzinfo | None:
        """The zone in which the dates are read. Of mixed offsets, the first."""
        if self.zone is not None:
            return time_zone(self.zone)
        first = next((value for value in self.values if not is_absent(value)), None)
        parts: Any = first if isinstance(first, tuple) else [first]
        return next((part.tzinfo for part in parts if getattr(part, "tzinfo", None)), None)

    def clock(self) -> np.ndarray | None:
        """Each row's time or numeric label, if those ascend. Some may be NaT."""
        if (times := self.times) is not None:
            known = times[~np.isnat(times)]
            return times if known.size and np.all(known[1:] >= known[:-1]) else None
        if self.counts or self.values.dtype.kind not in "iuf":
            return None
        numbers = np.asarray(self.values)
        return numbers if numbers.dtype != object and np.all(numbers[1:] > numbers[:-1]) else None

    def days(self) -> np.ndarray:
        """The days from the earliest of the `times` to each. NaT gives NaN."""
        assert self.times is not None
        times = self.times
        if np.datetime_data(times.dtype)[0] in "YM":
            times = times.astype(f"{times.dtype.kind}8[D]")
        known = times[~np.isnat(times)]
        if not known.size:
            return np.full(len(times), np.nan)
        if np.datetime_data(times.dtype)[0] == "ns" and np.ptp(known.astype(float)) > 2**62:
            times = times.astype(f"{times.dtype.kind}8[us]")  # or the differences would overflow
        return (times - known.min().astype(times.dtype)) / _DAY

    def elapsed(self) -> np.ndarray:
        """`days`, or for a numeric `clock` the distance of each label from the first."""
        if self.times is not None:
            return self.days()
        numbers = np.asarray(self.values)
        return (numbers - numbers[:1]).astype(float)

    def local_days(self) -> np.ndarray:
        """`days` as the clocks of their time zone show them, which people's habits follow."""
        days = self.days()
        if self.times is None or self.tzinfo is None or np.isnan(days).any():
            return days
        # Offsets change on the quarter hour, and looking one up is slow.
        _, first, place = np.unique(self.times.astype("M8[15m]"), True, True)
        moments = [at[0] if isinstance(at, tuple) else at for at in self[first].shown()]
        shifts = [at.utcoffset() if is_date(at) else None for at in moments]
        return (
            days
            + np.array([(a or datetime.timedelta()).total_seconds() for a in shifts])[place]
            / 86_400
        )

    def durations(self, starts: np.ndarray) -> np.ndarray | None:
        """The time from each of these rows to the next of them, and from the last to the end.

        The last row lasts as long as its period, or else as the usual step between rows.
        """
        if (clock := self.clock()) is None:
            return None
        steps = np.diff(clock[clock == clock])
        zero, one = np.arange(2).astype(steps.dtype)  # NumPy deprecates times with no unit
        if clock.dtype.kind in "Mm" and np.datetime_data(clock.dtype)[0] in "YM":
            ends = np.append(clock[starts], clock[-1] + one).astype(f"{clock.dtype.kind}8[D]")
            return np.diff(ends)
        if hasattr(self.values, "asfreq"):
            end = _instant(self.values[-1] + 1) if not np.isnat(clock[-1]) else clock[-1]
        else:
            steps = np.sort(steps[steps > zero])
            end = clock[-1] + (steps[len(steps) // 2] if steps.size else zero)
        return np.diff(np.append(clock[starts], end))
