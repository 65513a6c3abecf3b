"""Pictures of parameters and of the penalty path. Users' text is never read as math."""

import itertools
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..models._protocol import Picture

MOST_LINES = 6
COLORS = "RdBu_r"
MARK = "black"
_LEGEND_COLUMNS = 5
_MOST_NAMES = 30
_MOST_MATRICES = 60


def axes_for(ax: Axes | None, height: float = 3.6) -> Axes:
    """The given axes, or those of a new figure."""
    return ax if ax is not None else plt.subplots(figsize=(9, height), layout="constrained")[1]


def name_ticks(axis: Any, names: list[str] | None, **style: Any) -> None:
    """Put the names on an axis, unless they are too many."""
    if names and len(names) <= _MOST_NAMES:
        size = "small" if len(names) <= _MOST_NAMES // 2 else "x-small"
        axis.set_ticks(range(len(names)), names, parse_math=False, fontsize=size, **style)
    else:
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def add_legend(ax: Axes, entries: list[tuple[Any, str]], caption: str = "") -> None:
    """A legend above the axes, and a caption above that."""
    if caption:
        lines = -(-len(entries) // _LEGEND_COLUMNS)
        ax.set_title(caption, loc="left", fontsize="medium", pad=6 + 16 * lines, parse_math=False)
    if not entries:
        return
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),  # matplotlib would hide a name that starts with an underscore
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=_LEGEND_COLUMNS,
        frameon=False,
        fontsize="small",
    )
    for shown, (_, name) in zip(legend.get_texts(), entries, strict=True):
        shown.set(text=name, parse_math=False)


def matrices(picture: Picture, titles: list[str], axes: Any) -> Any:
    """Each segment's matrix, side by side."""
    params, names = picture.values, picture.names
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
    scaled, limit = params, np.abs(params).max() or 1
    if picture.definite:
        unit = np.sqrt(np.exp(np.mean(np.log(np.diagonal(params, axis1=1, axis2=2)), axis=0)))
        scaled = params / np.outer(unit, unit)
        limit = np.quantile(np.diagonal(scaled, axis1=1, axis2=2), 0.75)
    for ax, matrix, title in zip(axes, scaled, titles, strict=True):
        image = ax.imshow(matrix, cmap=COLORS, vmin=-limit, vmax=limit)
        ax.set_title(title, fontsize="small", parse_math=False)
        name_ticks(ax.xaxis, names if len(matrix) <= 15 else None, rotation=90)
        name_ticks(ax.yaxis, names if len(matrix) <= 15 else None)
    axes[0].figure.colorbar(image, ax=list(axes), shrink=0.8, label=picture.matrices, extend="both")
    return axes


def parameters(picture: Picture, titles: list[str], ax: Any) -> Any:
    """The parameters as a table of segments by columns."""
    params, names = picture.values, picture.names
    values = np.hstack([leaf.reshape(len(titles), -1) for leaf in jax.tree.leaves(params)])
    ax = axes_for(ax, min(1.8 + 0.35 * len(titles), 7))
    names = names if len(names or ()) == values.shape[1] else None
    limit = np.nanmax(np.abs(values)) or 1
    signed = np.nanmin(values) <= 0 <= np.nanmax(values)
    colors = {"cmap": COLORS, "vmin": -limit, "vmax": limit} if signed else {"cmap": "Oranges"}
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **colors)
    ax.figure.colorbar(image, ax=ax, pad=0.01, label=picture.label)
    if values.size <= 8 * MOST_LINES and values.shape[1] <= 2 * MOST_LINES:
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for i, j in itertools.product(*map(range, values.shape)):
            ax.text(j, i, f"{values[i, j]:.4g}", ha="center", va="center", size="small", bbox=box)
    name_ticks(ax.xaxis, names, rotation=90 * (values.shape[1] > MOST_LINES))
    name_ticks(ax.yaxis, titles)
    ax.set(xlabel="column", ylabel="segment")
    return ax


def path(counts: np.ndarray, ranges: np.ndarray, penalty: float | None, ax: Axes | None) -> Axes:
    """The count of changes against the penalty that selects it."""
    ax = axes_for(ax)
    low, high = ranges.T
    chosen = low < high
    ends = np.append(low[chosen], [penalty or 0])
    ends = ends[ends > 0] if np.any(ends > 0) else np.ones(1)
    left, right = ends.min() / 1.5, ends.max() * 2
    counts, steps = counts[chosen], np.clip(np.append(right, low[chosen]), left, right)
    ax.stairs(counts[::-1], steps[::-1], baseline=None, linewidth=2)
    if penalty is not None:
        add_legend(ax, [(ax.axvline(penalty, color=MARK, linewidth=1, ls="--"), "default penalty")])
    ax.set(xscale="log", xlim=(left, right), xlabel="penalty", ylabel="changes")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.grid(alpha=0.3)
    return ax
