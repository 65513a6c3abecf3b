"""What an index or a column says about time. ISO text is a date, and other text is not guessed."""

import copy
import datetime
import numbers
import re
import sys
from typing import Any

import numpy as np

from .labels import Labels, instant, is_absent, is_date

_YEAR = r"(1[5-9]|2[01])\d\d"
_ISO = r"\d{4}-(0[1-9]|1[0-2])(-\d\d([T ]\d\d[\d:.,]*)?)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(t|r?uary|ch|il|e|y|ust|[teo]*m?ber)?"
_OTHER_DATES = [
    rf"\D*(\d\d?\D+\d\d?\D+{_YEAR}|{_YEAR}\D+\d\d?\D+\d\d?)(\D.*)?",  # 19.07.2024, 2024/7/19
    r"\d\d?[./-]\d\d?[./-]\d\d([T ,].*)?",  # 7/19/24
    rf"\d\d?\W*[^\W\d_]{{3,}}\W*(\d\d|{_YEAR})(\W.*)?",  # 19-Jul-24, 19. Juli 2024
    rf"{_YEAR}[./-]\d\d?|(\d\d?[./-]|Q[1-4].?){_YEAR}",  # 2024/07, 07/2024, Q3 2024
    rf"(\w+,? )?{_MONTH}(\W*{_YEAR}|-\d\d|\W+\d\d?\D+\d.*)|{_YEAR}\W*{_MONTH}.*",  # Jul-24
]
_PLAIN, _ZONED, _NUMBERS = "dates", "dates with a time zone", "numbers"
_SORTABLE, _UNCLEAR = "years or periods", "dates as text"
_TEXTS = {
    _PLAIN: _ISO,
    _ZONED: rf"{_ISO}(?<=[:.,\d]{{5}})(Z|[+-]\d\d(:?\d\d)?)",
    _SORTABLE: rf"{_YEAR}(\d\d|\d{{4}}|[ -]?[QWM]\d\d?)?",
    _UNCLEAR: "|".join(_OTHER_DATES),
}
_PATTERNS = {kind: re.compile(pattern, re.IGNORECASE) for kind, pattern in _TEXTS.items()}
_TOTAL = re.compile(r"\s*(grand )?totals?\W*", re.IGNORECASE)


def _kind(value: Any) -> str | None:
    """What a cell holds: None if nothing, and "" if it says nothing of time."""
    if isinstance(value, str):
        text = value.strip()
        kinds = (kind for kind, pattern in _PATTERNS.items() if pattern.fullmatch(text))
        return next(kinds, "") if text else None
    if np.ndim(value) == 0 and is_absent(value):
        return None
    if is_date(value):
        return _ZONED if getattr(value, "tzinfo", None) else _PLAIN
    return _NUMBERS if isinstance(value, numbers.Real) else ""


def _usual_kind(values: Any) -> str:
    """That of a cell in the middle, where there is no heading and no total."""
    cells = np.roll(np.asarray(values, object), len(values) // 2)
    return next((kind for kind in map(_kind, cells) if kind is not None), "")


def holds_dates(values: Any, text: bool = True) -> bool:
    """Whether an array or a pandas series is meant as dates. Without `text`, its type must say."""
    if values.dtype.kind == "M" or hasattr(values.dtype, "freq"):
        return True
    return text and values.dtype.kind in "OUT" and _usual_kind(values) in (_PLAIN, _ZONED, _UNCLEAR)


def _check_cells(cells: list[Any], usual: str, title: str) -> None:
    """Raise unless the cells are all of the usual kind, and of one whose order can be trusted."""
    kinds = list(map(_kind, cells)) if usual else []
    strays = [row for row, kind in enumerate(kinds) if kind not in (usual, None)]
    if not usual or usual in (_NUMBERS, _SORTABLE) and len(strays) > max(len(cells) // 10, 1):
        usual, strays = (
            "labels",
            [len(cells) - 1] * bool(cells and _TOTAL.fullmatch(str(cells[-1]))),
        )
    texts = [cell for cell in cells if isinstance(cell, str)]
    if _UNCLEAR in kinds or usual == _SORTABLE and not strays and texts != sorted(texts):
        example = cells[kinds.index(_UNCLEAR if _UNCLEAR in kinds else usual)]
        raise ValueError(
            f"{title} holds dates as text, such as {example!r}, whose order could be misread. "
            "Parse them first, as with pd.to_datetime(..., format=...) or polars' str.to_date. "
            "If they are no dates, drop them."
        )
    if strays:
        raise ValueError(
            f"{title} mixes {usual} with other values: row {strays[0]} has {cells[strays[0]]!r}. "
            "Drop that row if it is a total or a note, or else correct it."
        )


def _as_dates(values: Any, title: str) -> Any:
    """Text or objects as dates, or None if they are labels of another kind."""
    usual, cells = _usual_kind(values), np.asarray(values, object).tolist()
    is_text = [isinstance(cell, str) for cell in cells]
    if not (usual == _PLAIN and all(is_text) and all(map(_PATTERNS[usual].fullmatch, cells))):
        _check_cells(cells, usual, title)
        if usual not in (_PLAIN, _ZONED):
            return None
        if not any(is_text):
            return values
        cells = [None if _kind(cell) is None else str(cell).strip() for cell in cells]
    try:
        if usual == _PLAIN:
            dates = np.array(cells, "M8[us]")
        else:  # NumPy has no time zones
            dates = np.array([cell and datetime.datetime.fromisoformat(cell) for cell in cells])
    except ValueError as error:
        raise ValueError(
            f"{title} holds a date that does not exist: {error}. Correct it."
        ) from None
    if isinstance(values, np.ndarray):
        return dates
    return sys.modules["pandas"].Index(dates if usual == _PLAIN else list(dates), name=values.name)


def _marks(values: Any) -> np.ndarray | None:
    """The times or the numbers in an array or an index, if its type says that it holds some."""
    if hasattr(values, "asfreq"):  # pandas 2 has no timestamp before 1677, but has such periods
        return np.asarray(values.asfreq("us", "start").asi8).view("datetime64[us]")
    if hasattr(values.dtype, "pyarrow_dtype") and values.dtype.kind in "Mm":
        return values.array.__arrow_array__().to_numpy()
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    marks = np.asarray(values) if values.dtype.kind in "Mmiuf" else None
    return None if marks is None or marks.dtype == object else marks


def read_labels(values: Any, name: str | None, owner: str, zone: str | None = None) -> Labels:
    """A copy of a NumPy array, or of a pandas series or index of one level."""
    values = copy.deepcopy(values) if values.dtype.kind in "Mmiuf" else values.copy()
    if not isinstance(values, np.ndarray):
        values = sys.modules["pandas"].Index(values, name=name)
    marks = _marks(values)
    title = f"The index of {owner}" if name is None else f"{name!r} of {owner}"
    if marks is None and (dates := _as_dates(values, title)) is not None:
        if (marks := _marks(values := dates)) is None:
            marks = np.array([instant(date) for date in dates])
    if marks is not None and not np.any(marks == marks):
        marks = None
    return Labels(values, marks, name, zone)
