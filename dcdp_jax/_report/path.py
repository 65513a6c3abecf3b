"""`PenaltyPath`: the answer of `penalty_path`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from . import display, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PenaltyPath:
    """The result of `penalty_path`. Entry k of each field belongs to k changes."""

    counts: np.ndarray  #: 0, 1, 2, ...
    change_points: list[np.ndarray]
    costs: np.ndarray  #: the total cost before refinement, less that of one segment
    gamma_ranges: np.ndarray  #: (counts, 2): the penalties that select each; NaN if none does
    penalty: float | None  #: the default penalty; None for the path of a `CostTable`

    def _columns(self) -> dict[str, Any]:
        low, high = self.gamma_ranges.T
        return {"changes": self.counts, "cost": self.costs, "gamma_min": low, "gamma_max": high}

    def to_frame(self, backend: str | None = None) -> Any:
        """One row per count, as a "pandas" or "polars" frame."""
        points = [points.tolist() for points in self.change_points]
        return tables.frame(self._columns() | {"change_points": points}, backend)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the count against the penalty. A long flat stretch marks a stable answer."""
        display.need_matplotlib()
        from . import plots

        return plots.path(self.counts, self.gamma_ranges, self.penalty, ax)

    def __repr__(self) -> str:
        return display.text("PenaltyPath", self._columns())
