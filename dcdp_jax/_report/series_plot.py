"""The picture of a result: the data, each segment's fit, the changes and the outliers."""

import itertools
import numbers
from collections.abc import Callable
from typing import Any

import matplotlib.colors
import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes

from .._input.columns import refuse_name
from .._input.problem import Problem
from .._input.record import Record
from .binned import Binned, Findings, binned
from .columns import listed
from .plots import COLORS, MARK, MOST_LINES, add_legend, axes_for, name_ticks

_MOST_LANES = 20
_MOST_BOLD = 20
_LINE_BINS = 2000
_MAP_BINS = 600
_LANE = 0.85  # the height of a column's range, where lanes lie 1 apart
_OUTLIER: dict[str, Any] = {
    "color": "crimson",
    "s": 28,
    "zorder": 4,
    "clip_on": False,
}

_SIDES = {0: ("x", "outlier"), 1: ("^", "outlier, far above"), -1: ("v", "outlier, far below")}

Entries = list[tuple[Any, str]]  # of the legend


def pick_columns(record: Record, columns: Any) -> list[int]:
    """The indices of the columns that the user asked for. A name comes before an index."""
    names, chosen = record.names, []
    for column in [columns] if isinstance(columns, str | numbers.Integral) else columns:
        if names is not None and str(column) in names:
            chosen.append(names.index(str(column)))
        elif not isinstance(column, numbers.Integral):
            refuse_name(column, names, "columns")
        elif -record.p <= int(column) < record.p:
            chosen.append(int(column) % record.p)
        else:
            raise ValueError(f"columns must be indices below {record.p}; got {column}.")
    if not chosen:
        raise ValueError("columns is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(chosen))


def _names(record: Record) -> list[str]:
    names = record.names or [f"column {k}" for k in range(record.p)]
    return names + [record.y_name or "y"] * (record.width - record.p)


def _changed(problem: Problem, moved: list[np.ndarray]) -> list[int]:
    """The columns that changed: each change's clearest one, then each one's second, and so on."""
    if not problem.options.model._by_column:
        return []
    turns = itertools.zip_longest(*(entries.ravel().tolist() for entries in moved))
    return list(dict.fromkeys(k for turn in turns for k in turn if k is not None))


def _positions(problem: Problem, ax: Axes) -> np.ndarray:
    """Each input row's place on the x axis: its date or numeric label if those ascend."""
    labels, rows = problem.labels, np.arange(problem.record.n, dtype=float)
    if labels is None or (clock := labels.clock()) is None:
        ax.set_xlabel("row")
        return rows
    if clock.dtype.kind == "M":
        zone, x = labels.tzinfo, np.asarray(matplotlib.dates.date2num(clock))
        locator = matplotlib.dates.AutoDateLocator(zone)
        ax.xaxis_date(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, zone))
    elif clock.dtype.kind == "m":
        ax.set_xlabel("seconds")
        x = clock / np.timedelta64(1, "s")
    else:
        ax.set_xlabel(labels.name or "index", parse_math=False)
        x = clock.astype(float)
    return np.interp(rows, rows[x == x], x[x == x])


def _ranges(view: Binned) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least and greatest value to show, which differ."""
    band = 2 * np.nan_to_num(view.deviation)
    low = np.nan_to_num(np.fmin.reduce(np.fmin(view.low, view.fit - band)))
    high = np.nan_to_num(np.fmax.reduce(np.fmax(view.high, view.fit + band)))
    flat = (high <= low) * np.maximum(0.5, 1e-6 * np.abs(low))
    return low - flat, high + flat


def _are_comparable(view: Binned) -> bool:
    """Whether one y axis shows every column well."""
    low, high = _ranges(view)
    banded = np.isfinite(view.deviation).any()  # bands would hide each other
    return len(low) == 1 or high.max() - low.min() <= 10 * (high - low).min() and not banded


def _trace(ax: Axes, x: np.ndarray, view: Binned, k: int, place: Any, color: Any) -> Entries:
    """One column and its fit. Where bins hold several rows, a shade spans their extremes."""
    low, mean, high, fit = (place(a[:, k]) for a in (view.low, view.mean, view.high, view.fit))
    fitted = bool(np.isfinite(fit).any())
    (line,) = ax.plot(x, mean, color=color, linewidth=0.9, alpha=0.6 if fitted else 1)
    if view.bounds[-1] > len(x):
        ax.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)
    if not fitted:
        return [(line, "")]
    breaks = np.flatnonzero(np.diff(view.segments)) + 1
    dark, gaps = 0.6 * np.array(matplotlib.colors.to_rgb(color)), np.insert(x, breaks, x[breaks])
    jagged = np.nansum(np.abs(np.diff(fit))) > 20 * (np.nanmax(fit) - np.nanmin(fit))
    ink, width = ("C1", 0.7) if jagged else (dark, 1.8 if view.fit.shape[1] <= MOST_LINES else 1.1)
    if jagged:  # a line under such a fit would be hidden
        line.set(linestyle="none", marker=".", markersize=4, alpha=0.8)
    (curve,) = ax.plot(
        gaps, np.insert(fit, breaks, np.nan), c=ink, lw=width, zorder=3, label="_fit"
    )
    entries: Entries = [(line, ""), (curve, "fit")]
    if np.isfinite(base := place(view.base[:, k])).any():
        curve.set(color="C1" if view.fit.shape[1] == 1 else dark, linewidth=0.7, alpha=0.7)
        (level,) = ax.plot(gaps, np.insert(base, breaks, np.nan), c=dark / 2, lw=2.2, zorder=3.5)
        entries += [(level, "underlying level")]
    if not np.isfinite(deviation := view.deviation[:, k]).any():
        return entries
    under, over = (
        np.insert(place(view.fit[:, k] + s * deviation), breaks, np.nan) for s in (-2, 2)
    )
    band = ax.fill_between(gaps, under, over, color=dark, alpha=0.18, linewidth=0)
    return [*entries, (band, "± 2 deviations")]


def _lines(
    ax: Axes, view: Binned, x: np.ndarray, wild_x: np.ndarray, names: list[str], lanes: bool
) -> Entries:
    """The columns on one scale, or each in a lane of its own. Far outliers sit at the edge."""
    low, high = _ranges(view)
    if not lanes:
        low, high = np.full_like(low, low.min()), np.full_like(high, high.max())
    entries: Entries = []
    marks, reach = [], (high - low) * (0.05 if lanes else 0.25)
    for k, name in enumerate(names):

        def place(values: np.ndarray, k: int = k) -> np.ndarray:
            return ((values - low[k]) / (high[k] - low[k]) - 0.5) * _LANE - k if lanes else values

        (line, _), *shared = _trace(ax, x, view, k, place, "C0" if lanes else f"C{k}")
        entries += [(line, name)] * (not lanes and len(names) > 1)
        heights = place(np.clip(view.wild[:, k], low[k] - reach[k], high[k] + reach[k]))
        beyond = np.sign(place(view.wild[:, k]) - heights)
        marks.append(np.column_stack([wild_x, heights, beyond])[heights == heights])
    entries += shared
    cells = np.concatenate(marks)
    for side, (marker, name) in _SIDES.items():
        if len(own := cells[cells[:, 2] == side]):
            entries.append((ax.scatter(own[:, 0], own[:, 1], marker=marker, **_OUTLIER), name))
    if lanes:
        ax.set_yticks(-np.arange(len(names)), names, parse_math=False, fontsize="small")
        ax.set_yticks(-0.5 - np.arange(len(names) - 1), minor=True)
        ax.grid(axis="y", which="minor", color="0.85")
        ax.tick_params(axis="y", which="both", length=0)
        ax.set_ylim(0.45 - len(names), 0.55)
        ax.set_ylabel("each column, scaled to its range")
    ax.margins(x=0)
    return entries


def _heat_map(ax: Axes, view: Binned, across: np.ndarray, names: list[str] | None) -> None:
    """Columns against time, each in its own deviations; their size if the fit is one of spread."""
    spread = np.isfinite(view.deviation).any()
    center = np.ma.median(np.ma.masked_invalid(view.mean), axis=0).filled(0)
    values = np.fmax(view.high - center, center - view.low) if spread else view.mean - center
    scale = np.sqrt(np.mean(np.nan_to_num(values) ** 2, axis=0))
    values = values / np.where(scale > 0, scale, 1)
    least, most = np.nanquantile(values, [0.01, 0.99]) if spread else (-3, 3)
    mesh = ax.pcolormesh(
        across,
        np.arange(values.shape[1] + 1) - 0.5,
        values.T,
        cmap="Oranges" if spread else COLORS,
        vmin=least,
        vmax=most,
        rasterized=True,
    )
    title = "size of deviation" if spread else "deviation from median"
    ax.figure.colorbar(mesh, ax=ax, pad=0.01, label=f"{title}, scaled per column")
    ax.set_ylim(values.shape[1] - 0.5, -0.5)
    ax.set_ylabel("column")
    name_ticks(ax.yaxis, names)


def _choose(
    problem: Problem, chosen: list[int] | None, moved: Callable[[], list[np.ndarray]]
) -> tuple[list[int] | None, str]:
    """The columns to draw as lines, or None for a heat map of all; and a caption."""
    record = problem.record
    response = list(range(record.p, record.width))
    if chosen is not None:
        return response + chosen, ""
    if not response and record.p <= MOST_LINES:
        return list(range(record.p)), ""
    changed = [] if record.p == 1 else _changed(problem, moved())
    if response:
        names = _names(record)
        return response, f"changed effects: {listed([names[k] for k in changed])}" * bool(changed)
    if not changed:
        return None, ""
    cut = f"; the clearest {_MOST_LANES} are shown" * (len(changed) > _MOST_LANES)
    return sorted(changed[:_MOST_LANES]), f"{len(changed):,} of {record.p:,} columns changed{cut}"


def draw(
    problem: Problem,
    findings: Findings,
    chosen: list[int] | None,
    moved: Callable[[], list[np.ndarray]],
    ax: Axes | None,
) -> Axes:
    """The data, with a line at each change and a band over its interval."""
    record, (columns, caption) = problem.record, _choose(problem, chosen, moved)
    bins = _MAP_BINS if columns is None else _LINE_BINS
    view = binned(problem, findings, columns or list(range(record.p)), bins)
    names = [_names(record)[k] for k in columns or ()]
    picked = len(names) > 1 and record.p > MOST_LINES
    lanes = picked or bool(names) and not _are_comparable(view)
    ax = axes_for(ax, 4.6 if columns is None else min(max(3.6, 1.2 + 0.4 * len(names) * lanes), 12))
    x = _positions(problem, ax)
    starts, wild_x = (x[problem.original(rows)] for rows in (view.bounds[:-1], findings.outliers))
    if columns is None:
        entries, unmarked = [], wild_x
        _heat_map(ax, view, np.append(starts, x[-1] + (x[-1] - x[0]) / len(x)), record.names)
    else:
        entries = _lines(ax, view, starts, wild_x, names, lanes)
        unmarked = wild_x[np.isnan(view.wild).all(axis=1)]
        if len(names) == 1 and (record.names or record.width > 1):
            ax.set_ylabel(names[0], parse_math=False)
    if unmarked.size:  # no cell that is drawn stands out, so the row is marked at the top
        limits, top = ax.get_ylim(), np.ones(len(unmarked))
        dots = ax.scatter(unmarked, top, marker="|", transform=ax.get_xaxis_transform(), **_OUTLIER)
        ax.set_ylim(limits)
        entries += [(dots, "outlying row")]

    rows = problem.original(findings.points)
    weight = 1 if len(rows) <= _MOST_BOLD else 0.5  # or the marks would hide the data
    marks = [ax.axvline(x[k], color=MARK, lw=weight, alpha=weight, ls="--") for k in rows]
    entries += [(mark, "change") for mark in marks[:1]]
    if findings.intervals is not None and findings.level is not None:
        shade: dict[str, Any] = {"color": MARK, "alpha": 0.12, "linewidth": 0}
        bands = [ax.axvspan(x[a], x[b], **shade) for a, b in findings.intervals]
        entries += [(band, f"{100 * findings.level:g}% interval") for band in bands[:1]]
    add_legend(ax, entries, caption if marks else "no change found")
    return ax
