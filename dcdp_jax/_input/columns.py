"""Values with names for their columns and labels for their rows, whatever held them."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from .labels import Labels
from .stored import Stored

_MOST_NAMES = 12
_MOST_LEVELS = 1000


def refuse_name(wanted: Any, names: list[str] | None, role: str) -> NoReturn:
    """Raise the error for a name that does not pick exactly one column of X."""
    if names is None:
        raise TypeError(
            f"{role} is {wanted!r}, and the columns of X have no names. Pass a frame, or "
            f"the values of {role}."
        )
    if str(wanted) in names:
        raise ValueError(f"X has several columns named {wanted!r}. Rename all but {role}.")
    listed = ", ".join(map(repr, names[:_MOST_NAMES])) + ", ..." * (len(names) > _MOST_NAMES)
    raise ValueError(f"{role} must name one of the columns of X ({listed}); got {wanted!r}.")


def _reads_as_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


class Columns(NamedTuple):
    """One argument of a call. A column of text holds each row's place among its `levels`."""

    values: Any  # (n,) or (n, k): a NumPy or JAX array, or `Stored`
    names: list[str] | None = None
    labels: Labels | None = None  # dates, or an index other than 0, 1, 2, ...
    pandas_index: Any = None
    levels: dict[int, list[Any]] = {}  # for each column of text, by its place

    @property
    def times(self) -> Any:
        """`Labels.times`, or None."""
        return None if self.labels is None else self.labels.times

    def place(self, name: Any, role: str) -> int:
        """That of the one column with this name."""
        if self.names is None or self.names.count(str(name)) != 1:
            if self.labels is not None and self.labels.name == name:
                raise TypeError(f"{role} is {name!r}, which labels the rows. Choose another.")
            refuse_name(name, self.names, role)
        return self.names.index(str(name))

    def pick(self, places: list[int]) -> "Columns":
        """Some of the named columns."""
        assert self.names is not None
        if isinstance(self.values, Stored):
            values = self.values.columns(places)
        else:
            values = self.values.reshape(len(self.values), len(self.names))[:, places]
        levels = {new: self.levels[old] for new, old in enumerate(places) if old in self.levels}
        return self._replace(values=values, names=[self.names[k] for k in places], levels=levels)

    def without(self, places: set[int]) -> "Columns":
        """The other columns."""
        return self.pick(sorted(set(range(len(self.names or ()))) - places)) if places else self

    def at(self, rows: np.ndarray) -> "Columns":
        """Some of the rows."""
        labels = None if self.labels is None else self.labels[rows]
        return Columns(self.values[:][rows], self.names, labels, None, self.levels)

    def refuse_text(self, owner: str) -> None:
        """Raise the error for the first column of text, if there is one."""
        for k, levels in self.levels.items():
            odd = [code for code, level in enumerate(levels) if not _reads_as_number(level)]
            row = np.isin(self.values[:, k], odd or range(len(levels))).argmax()
            name = self.names[k] if self.names else k
            hint = f" If it tells several series apart, pass by={name!r} to detect_many."
            raise TypeError(
                f"Column {name!r} of {owner} holds text or categories, not numbers: "
                f"{levels[int(self.values[row, k])]!r:.60} at row {row}. Convert it to numbers or "
                f"dates, or drop it.{hint * (1 < len(levels) <= len(self.values) // 2)}"
            )

    def with_indicators(self) -> "Columns":
        """With one for each level but the first, in place of text. They are NaN where it is."""
        if not self.levels:
            return self
        columns: dict[str, np.ndarray] = {}
        for k, values in enumerate(self.values.T):
            name = self.names[k] if self.names else "covariate" + f"_{k}" * (k > 0)
            name = f"{name}_{k}" if name in columns else name
            if (levels := self.levels.get(k)) is None:
                columns[name] = values
            elif len(levels) > min(_MOST_LEVELS, len(values) // 2):
                raise ValueError(
                    f"The covariate {name!r} has {len(levels):,} different values in "
                    f"{len(values):,} rows, too many for an indicator each. Convert it to numbers, "
                    "or merge its levels."
                )
            else:
                for code, level in enumerate(levels[1:], 1):
                    columns[f"{name}[{level}]"] = (values == code) + 0 * values
        values = np.reshape(list(columns.values()), (len(columns), len(self.values))).T
        return self._replace(values=values, names=list(columns), levels={})
