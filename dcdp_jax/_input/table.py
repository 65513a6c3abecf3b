"""Numbers with labels for their rows and columns, whatever held them."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from .labels import Labels
from .stored import Stored

_MOST_NAMES = 12


def refuse_name(wanted: Any, names: list[str] | None, role: str, owner: str) -> NoReturn:
    """Raise the error for a name that does not pick exactly one column."""
    if names is None:
        raise TypeError(
            f"{role} is {wanted!r}, and the columns of {owner} have no names. Pass a frame, or "
            f"the values of {role}."
        )
    if str(wanted) in names:
        raise ValueError(f"{owner} has several columns named {wanted!r}. Rename all but {role}.")
    listed = ", ".join(map(repr, names[:_MOST_NAMES])) + ", ..." * (len(names) > _MOST_NAMES)
    raise ValueError(f"{role} must name one of the columns of {owner} ({listed}); got {wanted!r}.")


def check_index(index: Any, other: Any, role: str) -> None:
    """Raise if X and something given beside it both have a pandas index, and those differ."""
    if index is not None and other is not None and not index.equals(other):
        raise ValueError(
            f"X and {role} have different indexes, so their rows may not match. "
            f"Align them, or pass {role}.to_numpy() to pair the rows by position."
        )


class Table(NamedTuple):
    """Numbers and their labels."""

    values: Any  # a NumPy or JAX array, or `Stored`
    names: list[str] | None = None  # of the columns
    labels: Labels | None = None  # of the rows: dates, or an index other than 0, 1, 2, ...
    row_index: Any = None  # the pandas index, if there is one

    def columns(self, chosen: list[int]) -> "Table":
        """Some of the named columns."""
        assert self.names is not None
        values = self.values
        if isinstance(values, Stored):
            values = values.columns(chosen)
        else:
            values = values.reshape(len(values), len(self.names))[:, np.array(chosen, int)]
        return self._replace(values=values, names=[self.names[k] for k in chosen])

    def split_off(self, y: Any) -> tuple["Table", "Table"]:
        """The other columns, and the one with this name."""
        if self.names is None or self.names.count(str(y)) != 1:
            refuse_name(y, self.names, "y", "X")
        place = self.names.index(str(y))
        others = [k for k in range(len(self.names)) if k != place]
        return self.columns(others), self.columns([place])
