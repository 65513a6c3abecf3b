"""The columns of `Result.effects`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..models import VAR, Distribution, Gaussian, Mean, Trend
from ..models._precision import NormalModel
from ..models._regression import Linear
from . import coefficients, smooth
from .errors import Moves, student_quantile
from .sample import Sample


def moves_of(
    sample: Sample, estimates: Callable[[], Any], moved: Callable[[], list[np.ndarray]]
) -> Moves:
    """Those of all parameters. Some models need the segments' `estimates`, or what `moved`."""
    model = sample.model
    parts: list[Moves] = []
    if not len(sample.points):
        return Moves(np.zeros((0, 0), str), *np.zeros((4, 0, 0)))
    with np.errstate(divide="ignore", invalid="ignore"):
        if isinstance(model, Mean | Trend | Gaussian):
            parts += coefficients.levels(sample, sloping=isinstance(model, Trend))
        if isinstance(model, Linear):
            parts += [coefficients.regression(sample, estimates, moved)]
        if isinstance(model, VAR):
            parts += coefficients.autoregression(sample, estimates())
        if isinstance(model, NormalModel):
            parts += smooth.spreads(sample)
        if isinstance(model, Distribution):
            parts += smooth.quartiles(sample)
        return Moves.joined(parts or [smooth.minimisers(sample, estimates())])


def effect_columns(moves: Moves, level: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The change that each row belongs to, and the columns from `parameter` on."""
    listed = moves.names != ""
    changes = np.nonzero(listed)[0]
    names, before, after, error, freedom = (values[listed] for values in moves)
    difference, margin = after - before, error * student_quantile(level, freedom)
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.lexsort([-np.abs(difference / error), changes])
    table = {"parameter": names, "before": before, "after": after, "difference": difference}
    table |= {"std_error": error, "low": difference - margin, "high": difference + margin}
    return changes[order], {title: values[order] for title, values in table.items()}
