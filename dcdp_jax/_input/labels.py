"""The labels of rows: dates with their time zone, periods, or any other index."""

import dataclasses
import datetime
import zoneinfo
from typing import Any

import numpy as np

_DAY = np.timedelta64(1, "D")


def is_date(value: Any) -> bool:
    """Whether this is a date, a time on a date, or a pandas period."""
    return isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period"


def is_absent(value: Any) -> bool:
    """Whether this is None, NaN, NaT or pandas' NA."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def time_zone(name: str) -> datetime.tzinfo | None:
    """The zone for one of Arrow's names: a place, or an offset such as +05:30."""
    if name[0] in "+-":
        return datetime.datetime.strptime(name, "%z").tzinfo
    return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)


def instant(value: Any) -> np.datetime64:
    """A date in UTC, or the start of a period."""
    if is_absent(value):
        return np.datetime64("NaT", "us")
    if hasattr(value, "asfreq"):
        return np.datetime64(value.asfreq("us", "start").ordinal, "us")
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value, "us")


def _date_in(label: Any) -> Any:
    return next(filter(is_date, label if isinstance(label, tuple) else [label]), None)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """One label for each row."""

    values: Any  # a pandas index or a NumPy array; with a `zone`, datetime64 in UTC
    marks: np.ndarray | None = None  # what orders them: their `times`, or numbers
    name: str | None = None
    zone: str | None = None
    counts: bool = False  # whether such numbers say nothing of the time between rows
    unit: str | None = None  # the name of a level of the index beside its dates

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Labels":
        marks = None if self.marks is None else self.marks[rows]
        return dataclasses.replace(self, values=self.values[rows], marks=marks)

    def shown(self) -> Any:
        """The labels as users get them. NumPy has no time zones, so zoned dates are objects."""
        if self.zone is None:
            return self.values
        moments, zone = self.values.astype("datetime64[us]").tolist(), time_zone(self.zone)
        local = [at and at.replace(tzinfo=datetime.UTC).astimezone(zone) for at in moments]
        return np.array(local, dtype=object)

    def at(self, row: int) -> Any:
        """That of one row, as users get it."""
        return self[row : row + 1].shown()[0]

    @property
    def times(self) -> Any:
        """datetime64, in UTC if there is a zone, or timedelta64; None for other labels."""
        return self.marks if self.marks is not None and self.marks.dtype.kind in "Mm" else None

    @property
    def only_count(self) -> bool:
        """Whether they are 0, 1, 2 and so on."""
        return self.times is None and np.array_equal(self.marks, np.arange(len(self)))  # type: ignore[arg-type]

    @property
    def tzinfo(self) -> datetime.tzinfo | None:
        """The zone in which the `times` are read. Of mixed offsets, the first."""
        return getattr(_date_in(self.at(np.isnat(self.times).argmin())), "tzinfo", None)

    def clock(self) -> np.ndarray | None:
        """The `times`, of which some may be NaT; or numeric labels, if they never fall."""
        if (marks := self.marks) is None or self.times is not None:
            return marks
        rises = not self.counts and np.all(marks[1:] >= marks[:-1]) and marks[-1] > marks[0]
        return marks if rises else None

    def days(self) -> np.ndarray:
        """The days from the earliest of the `times` to each. NaT gives NaN."""
        times, unit = self.times, np.datetime_data(self.times.dtype)[0]
        if unit in "YM" or unit == "ns" and np.ptp(times[times == times].astype(float)) > 2**62:
            times = times.astype(f"{times.dtype.kind}8[us]")  # or the differences would overflow
        return (times - np.fmin.reduce(times)) / _DAY

    def elapsed(self) -> np.ndarray:
        """`days`, or for a numeric `clock` the distance of each label from the first."""
        marks: Any = self.marks
        return (marks - marks[0]).astype(float) if self.times is None else self.days()

    def local_days(self) -> np.ndarray:
        """`days` as the clocks of their time zone show them, which people's habits follow."""
        days = self.days()
        if self.tzinfo is None or np.isnan(days).any():
            return days
        # Offsets change on the quarter hour, and looking one up is slow.
        _, first, place = np.unique(self.times.astype("M8[15m]"), True, True)
        shifts = [_date_in(label).utcoffset().total_seconds() for label in self[first].shown()]
        return days + np.array(shifts)[place] / 86_400

    def durations(self, starts: np.ndarray) -> np.ndarray | None:
        """The time from each of these rows to the next of them, and from the last to the end.

        The last row lasts as long as its period, or else as the usual step between rows.
        """
        if (clock := self.clock()) is None:
            return None
        steps = np.diff(np.unique(clock[clock == clock]))
        if hasattr(self.values, "asfreq"):
            end = instant(self.values[-1] + 1)
        else:
            end = clock[-1] + np.sort(steps)[len(steps) // 2] if steps.size else clock[-1]
        ends = np.append(clock[starts], end)
        by_month = ends.dtype.kind == "M" and np.datetime_data(ends.dtype)[0] in "YM"
        return np.diff(ends.astype("M8[D]") if by_month else ends)
