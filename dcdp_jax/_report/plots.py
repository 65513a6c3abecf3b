"""Pictures of a result, its parameters and the penalty path. Users' text is never read as math."""

import itertools
from typing import Any

import jax
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._input.frames import as_dates
from .._input.problem import Problem

_MOST_LINES = 6  # more columns than this become a heat map
_MOST_NAMES = 30
_MOST_MATRICES = 60
_LINE_BINS = 2000
_MAP_BINS = 600
_READ_CELLS = 2**22
_COLORS = "RdBu_r"
_MARK = "black"


def _axes(ax: Axes | None, height: float = 3.6) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=(9, height), layout="constrained")[1]


def _binned(problem: Problem, bins: int) -> tuple[np.ndarray, ...]:
    """The rows in at most `bins` bins: their bounds, and each column's least, mean and greatest."""
    bounds = np.unique(np.linspace(0, problem.n, bins + 1).astype(np.int64))
    step = max(_READ_CELLS // (problem.source.width * int(np.diff(bounds).max())), 1)
    parts = []
    for first in range(0, len(bounds) - 1, step):
        own = bounds[first : first + step + 1]
        rows, starts = problem.take(np.arange(own[0], own[-1])), own[:-1] - own[0]
        with np.errstate(invalid="ignore"):
            mean = np.add.reduceat(np.nan_to_num(rows), starts) / np.add.reduceat(
                rows == rows, starts
            )
        parts.append([np.fmin.reduceat(rows, starts), mean, np.fmax.reduceat(rows, starts)])
    return bounds, *np.concatenate(parts, axis=1)


def _positions(problem: Problem, ax: Axes) -> np.ndarray:
    """Each input row's place on the x axis: its date or numeric label if those ascend."""
    labels, dates = problem.labels, as_dates(problem.labels)
    if dates is not None and np.all(dates[1:] >= dates[:-1]):
        locator = matplotlib.dates.AutoDateLocator()
        ax.xaxis_date()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        return np.asarray(matplotlib.dates.date2num(dates))
    if labels is not None and labels.dtype.kind in "iuf" and np.all(np.diff(labels) > 0):
        ax.set_xlabel(str(getattr(labels, "name", None) or "index"), parse_math=False)
        return np.asarray(labels, float)
    ax.set_xlabel("row")
    return np.arange(problem.source.n, dtype=float)


def _name_ticks(axis: Any, names: list[str] | None, **style: Any) -> None:
    if names and len(names) <= _MOST_NAMES:
        size = "small" if len(names) <= _MOST_NAMES // 2 else "x-small"
        axis.set_ticks(range(len(names)), names, parse_math=False, fontsize=size, **style)
    else:
        axis.set_major_locator(MaxNLocator("auto", integer=True))


def _legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),  # matplotlib would hide a name that starts with an underscore
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    for shown, (_, name) in zip(legend.get_texts(), entries, strict=True):
        shown.set(text=name, parse_math=False)


def _lines(ax: Axes, problem: Problem, x: np.ndarray) -> list[tuple[Any, str]]:
    """Each column as a line, or y alone. Long series keep each bin's extremes."""
    bounds, low, mean, high = _binned(problem, _LINE_BINS)
    source, x = problem.source, x[problem.original(bounds[:-1])]
    names = source.parts[0].names or [f"column {k}" for k in range(source.p)]
    if source.width > source.p:
        names, low, mean, high = (
            source.parts[1].names or ["y"],
            low[:, -1:],
            mean[:, -1:],
            high[:, -1:],
        )
    ranges = np.nanmax(high, axis=0, initial=-np.inf) - np.nanmin(low, axis=0, initial=np.inf)
    if len(names) > 1 and np.ptp(np.nanmedian(mean, axis=0)) + ranges.max() > 10 * ranges.min():
        center, scale = np.nanmedian(mean, axis=0), np.where(ranges > 0, ranges, 1)
        low, mean, high = ((values - center) / scale for values in (low, mean, high))
        ax.set_ylabel("each column, scaled to its range")
    elif len(names) == 1 and (source.parts[-1].names or source.width > source.p):
        ax.set_ylabel(names[0], parse_math=False)
    lines = ax.plot(x, mean, linewidth=0.9)
    if problem.n > _LINE_BINS:
        for k, line in enumerate(lines):
            ax.fill_between(
                x, low[:, k], high[:, k], color=line.get_color(), alpha=0.25, linewidth=0
            )
    ax.margins(x=0)
    return list(zip(lines, names, strict=True)) if len(names) > 1 else []


def _heat_map(ax: Axes, problem: Problem, x: np.ndarray, spread: bool) -> None:
    """Columns against time, each in its own standard deviations; their size if `spread`."""
    bounds, low, mean, high = _binned(problem, _MAP_BINS)
    center = np.ma.median(np.ma.masked_invalid(mean), axis=0).filled(0)
    values = np.fmax(high - center, center - low) if spread else mean - center
    scale = np.sqrt(np.mean(np.nan_to_num(values) ** 2, axis=0))
    values = values / np.where(scale > 0, scale, 1)
    across = np.append(x[problem.original(bounds[:-1])], x[-1] + (x[-1] - x[0]) / len(x))
    least, most = np.nanquantile(values, [0.01, 0.99]) if spread else (-3, 3)
    mesh = ax.pcolormesh(
        across,
        np.arange(values.shape[1] + 1) - 0.5,
        values.T,
        cmap="Oranges" if spread else _COLORS,
        vmin=least,
        vmax=most,
        rasterized=True,
    )
    title = "size of deviation" if spread else "deviation from median"
    ax.figure.colorbar(mesh, ax=ax, pad=0.01, label=f"{title}, scaled per column")
    ax.set_ylim(values.shape[1] - 0.5, -0.5)
    ax.set_ylabel("column")
    _name_ticks(ax.yaxis, problem.source.parts[0].names)


def series(
    problem: Problem,
    points: np.ndarray,
    intervals: np.ndarray | None,
    level: float | None,
    ax: Axes | None,
) -> Axes:
    """The data, with a line at each change and a band over its interval."""
    source = problem.source
    as_lines = source.p <= _MOST_LINES or source.width > source.p
    ax = _axes(ax, 3.6 if as_lines else 4.6)
    x, entries = _positions(problem, ax), []
    if as_lines:
        entries = _lines(ax, problem, x)
    else:
        _heat_map(ax, problem, x, spread=problem.program.plan.shape.sums > source.width)
    marks = [ax.axvline(x[k], color=_MARK, linewidth=1, linestyle="--") for k in points]
    entries += [(mark, "change") for mark in marks[:1]]
    if intervals is not None:
        bands = [ax.axvspan(x[a], x[b], color=_MARK, alpha=0.2, linewidth=0) for a, b in intervals]
        entries += [(band, f"{100 * (level or 0):g}% interval") for band in bands[:1]]
    if not marks:
        ax.set_title("no change found", loc="right", fontsize="small")
    if entries:
        _legend(ax, entries)
    return ax


def matrices(params: np.ndarray, titles: list[str], names: list[str] | None, axes: Any) -> Any:
    """Each segment's precision matrix, side by side."""
    if axes is None:
        if len(params) > _MOST_MATRICES:
            raise ValueError(
                f"{len(params)} matrices are too many for one figure. Pass your own axes."
            )
        across = min(len(params), 4)
        down = -(-len(params) // across)
        size = 2.9 * across + 1, 2.9 * down + 0.2
        axes = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)[
            1
        ].ravel()
        for spare in axes[len(params) :]:
            spare.remove()
        axes = axes[: len(params)]
    axes = np.ravel(axes)
    if len(axes) != len(params):
        raise ValueError(f"Pass {len(params)} axes, one for each segment; got {len(axes)}.")
    # One scale for all segments keeps them comparable, and one per column keeps units out.
    unit = np.sqrt(np.exp(np.mean(np.log(np.diagonal(params, axis1=1, axis2=2)), axis=0)))
    scaled = params / np.outer(unit, unit)
    limit = np.quantile(np.diagonal(scaled, axis1=1, axis2=2), 0.75)
    for ax, matrix, title in zip(axes, scaled, titles, strict=True):
        image = ax.imshow(matrix, cmap=_COLORS, vmin=-limit, vmax=limit)
        ax.set_title(title, fontsize="small", parse_math=False)
        _name_ticks(ax.xaxis, names if len(matrix) <= 15 else None, rotation=90)
        _name_ticks(ax.yaxis, names if len(matrix) <= 15 else None)
    axes[0].figure.colorbar(
        image, ax=list(axes), shrink=0.8, label="precision, scaled", extend="both"
    )
    return axes


def parameters(params: Any, titles: list[str], names: list[str] | None, ax: Any) -> Any:
    """The parameters as a table of segments by columns."""
    values = np.hstack([leaf.reshape(len(titles), -1) for leaf in jax.tree.leaves(params)])
    ax = _axes(ax, min(1.8 + 0.35 * len(titles), 7))
    names = names if len(names or ()) == values.shape[1] else None
    limit = np.nanmax(np.abs(values)) or 1
    signed = np.nanmin(values) <= 0 <= np.nanmax(values)
    colors = {"cmap": _COLORS, "vmin": -limit, "vmax": limit} if signed else {"cmap": "Oranges"}
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **colors)
    ax.figure.colorbar(image, ax=ax, pad=0.01, label="estimate")
    if values.size <= 8 * _MOST_LINES and values.shape[1] <= 2 * _MOST_LINES:
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for i, j in itertools.product(*map(range, values.shape)):
            ax.text(j, i, f"{values[i, j]:.4g}", ha="center", va="center", size="small", bbox=box)
    _name_ticks(ax.xaxis, names, rotation=90 * (values.shape[1] > _MOST_LINES))
    _name_ticks(ax.yaxis, titles)
    ax.set(xlabel="column", ylabel="segment")
    return ax


def path(counts: np.ndarray, ranges: np.ndarray, penalty: float | None, ax: Axes | None) -> Axes:
    """The count of changes against the penalty that selects it."""
    ax = _axes(ax)
    low, high = ranges.T
    chosen = low < high
    ends = np.append(low[chosen], [penalty or 0])
    ends = ends[ends > 0] if np.any(ends > 0) else np.ones(1)
    left, right = ends.min() / 1.5, ends.max() * 2
    counts, steps = counts[chosen], np.clip(np.append(right, low[chosen]), left, right)
    ax.stairs(counts[::-1], steps[::-1], baseline=None, linewidth=2)
    if penalty is not None:
        _legend(ax, [(ax.axvline(penalty, color=_MARK, linewidth=1, ls="--"), "default penalty")])
    ax.set(xscale="log", xlim=(left, right), xlabel="penalty", ylabel="changes")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.grid(alpha=0.3)
    return ax
