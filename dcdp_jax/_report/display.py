"""Tables as text and as HTML."""

import importlib.util
from html import escape
from typing import Any

import numpy as np

from .._input.labels import Labels

_MOST_ROWS = 20
_MOST_NAMES = 12


def need_matplotlib() -> None:
    """Call it before importing the plots, because matplotlib is optional."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("Plots need matplotlib. Install it, or the extra dcdp_jax[plot].")


def label(value: Any) -> str:
    """A cell as short text. Dates at midnight lose their time."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.6g}"
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, tuple):
        return f"({', '.join(map(label, value))})"
    return str(value).removesuffix(" 00:00:00")


def _cells(columns: dict[str, Any]) -> list[list[str]]:
    """The heading and the rows, with the middle of a long table left out."""
    columns = {key: c.shown() if isinstance(c, Labels) else c for key, c in columns.items()}
    size, half = len(next(iter(columns.values()))), _MOST_ROWS // 2
    shown = range(size) if size <= _MOST_ROWS else [*range(half), None, *range(size - half, size)]
    rows = [
        ["..." if k is None else label(values[k]) for values in columns.values()] for k in shown
    ]
    return [list(columns), *rows]


def text(title: str, columns: dict[str, Any], remark: str = "") -> str:
    """A title over right-aligned columns, and a remark below them."""
    rows = _cells(columns)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
    return "\n".join([title, *lines, remark]).rstrip()


def html(title: str, columns: dict[str, Any], remark: str, names: list[str] | None) -> str:
    """The same as HTML. Text is escaped, and the classes keep MathJax away from dollar signs."""
    heading, *rows = _cells(columns)

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    listed = f"<p>{escape(remark)}</p>" * bool(remark)
    if names:
        codes = ", ".join(f"<code>{escape(name)}</code>" for name in names[:_MOST_NAMES])
        more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
        listed += f"<p>Columns: {codes}{more}</p>"
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(title)}</strong></p>'
        f"<table><thead>{line('th', heading)}</thead>"
        f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>{listed}</div>"
    )
