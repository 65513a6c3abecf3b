"""The user's X and y, checked and laid out as the padded rows that the programs take."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import numpy as np

from .._covariates.controls import Controls
from .._pipeline.task import Config, Settings
from .._runtime import progress
from .._runtime.scope import Scope
from .._solvers.columns import narrowed
from . import resident
from .arrays import aligned_zeros
from .labels import Labels
from .options import Options
from .ranks import decoded
from .record import Record
from .stream import Reader


def padded(rows: np.ndarray, length: int, filler: float = 0) -> np.ndarray:
    """The rows, followed by a filler."""
    out = aligned_zeros((length, *rows.shape[1:]), rows.dtype)
    out[: len(rows)] = rows
    if filler:
        out[len(rows) :] = filler
    return out


@dataclasses.dataclass
class Problem:
    """One series, ready for the device. Its rows are (input - offset) / unit.

    With `controls`, they have also lost the effects, or else the settings hold those as offsets.
    """

    record: Record
    options: Options
    config: Config
    settings: Settings
    rows: Any  # a padded array of our own, or a `Reader`
    offset: np.ndarray
    unit: np.ndarray
    kept: np.ndarray | None  # the record's index of each row, if some were dropped
    allowance: int  # the bytes that a search may take
    scope: Scope  # under which it is searched, and its result answers questions
    shows_progress: bool
    ranks: dict[int, np.ndarray]  # for each column that is held as its ranks, their values
    controls: Controls | None = None
    turns: Any = None  # with those: as in `Known`, for all rows of the record

    @property
    def n(self) -> int:
        """The rows that the search sees."""
        return int(self.settings.size("n"))

    @property
    def labels(self) -> Labels | None:
        """Those of the record's rows."""
        return self.record.labels

    def original(self, points: np.ndarray) -> np.ndarray:
        """Row indices of the search as those of the record."""
        return (points if self.kept is None else self.kept[points]).astype(np.int64)

    def held(self, index: np.ndarray) -> np.ndarray:
        """Rows of the search, on the host."""
        if isinstance(self.rows, jax.Array):
            return self.narrowed(self.scope.run(resident.take, self.rows, index))
        return self.narrowed(self.rows.take(index, axis=0))

    def take(self, index: np.ndarray) -> np.ndarray:
        """The same in the input's units."""
        return decoded(self.held(index) * self.unit + self.offset, self.ranks)

    def narrowed(self, values: Any) -> np.ndarray:
        """Values for each column of the search, without those for its padding."""
        return narrowed(values, self.record.p, self.options.model.needs_y)

    def clock(self, index: np.ndarray) -> np.ndarray:
        """The times of these rows of the search."""
        return index if self.settings.clock is None else self.settings.clock[index]

    def under(self, controls: Controls) -> "Problem":
        """The same, adjusted by this fit."""
        form, rows, settings, dtype = controls.form, self.rows, self.settings, self.rows.dtype
        if form.link:
            settings = settings._replace(
                offsets=padded(controls.values[0].astype(dtype), len(rows))
            )
        elif isinstance(rows, Reader):
            rows = controls.raw.less(controls.take_out)
        else:
            rows = padded(rows, len(rows)) if form.supervised else aligned_zeros(rows.shape, dtype)
            form.targets(rows)[: len(controls.values), : self.n] = controls.values
        if not form.link:
            lift = controls.lift(self.n).astype(dtype)
            settings = settings._replace(lift=lift if lift > 1 else None)
        return dataclasses.replace(self, rows=rows, settings=settings, controls=controls)

    def shift(self) -> np.ndarray:
        """`Fit.shift` for each column, in the input's units."""
        return self.unit * (0 if self.controls is None else self.controls.shift(len(self.unit)))

    def extras(self) -> dict[str, np.ndarray]:
        """`Fit.extras`, in the input's units and for its rows."""
        if (own := self.controls) is None:
            return {}
        extras = own.fit.extras(own.form, own.units, self.record.as_given(self.turns.T).T)
        unit = self.unit[-1] if own.form.supervised else self.unit
        return {name: values * unit for name, values in extras.items()}

    def refuse_values(self) -> NoReturn:
        """Raise the error for rows in which the device met a NaN or an infinity."""
        self.record.gaps(self.config.mode.missing, self.kept)
        raise ValueError(
            f"Some values lie too far from the others to sum in {self.settings.levels.dtype}. "
            "Remove them, transform the column, or turn on jax_enable_x64."
        )

    def _release(self) -> None:
        if isinstance(self.rows, Reader):
            self.rows.record.parts[0].release()

    def searched(self) -> "Problem":
        """What a result keeps: no mesh, and nothing of the user's but an array that is streamed."""
        self._release()
        if isinstance(self.rows, Reader):
            self.rows.searched = (self.controls.raw if self.controls else self.rows).searched = True
        plan, emptied = self.config.plan, [None] * len(self.record.parts)
        plan = plan if plan.mesh is None else dataclasses.replace(plan, mesh=None)
        return dataclasses.replace(
            self,
            record=self.record._replace(parts=emptied, covariates=None, weights=None),
            controls=self.controls and self.controls._replace(values=None),
            options=self.options._replace(mesh=None),
            config=self.config._replace(plan=plan, rule="auto"),
        )

    @contextlib.contextmanager
    def revisited(self, title: str) -> Iterator[None]:
        """A block of later work on the series, under the settings of its search."""
        with progress.watched(title, self.shows_progress), self.scope.entered():
            try:
                yield
            finally:
                self._release()

    def without(self, dropped: np.ndarray) -> "Problem":
        """The same less some of the search's rows, for the same programs."""
        left = np.delete(np.arange(self.n), dropped)
        kept, rows = self.original(left), self.rows
        if isinstance(rows, Reader):
            rows = rows.keeping(kept)
        else:
            rows = padded(np.asarray(rows)[left], len(rows))
        settings, length = self.settings.resized(n=len(left)), self.config.plan.rows
        if self.options.model._timed:
            settings = settings._replace(clock=self.clock(np.arange(self.n)))
        for name in "clock", "offsets", "weights":
            if (values := getattr(settings, name)) is not None:
                values = padded(values[left].astype(settings.levels.dtype), length, 1)
                settings = settings._replace(**{name: values})
        return dataclasses.replace(self, settings=settings, rows=rows, kept=kept, controls=None)

    def __getstate__(self) -> dict[str, Any]:
        """The rows leave their device and their padding behind."""
        state = vars(self) | {"scope": self.scope._replace(device=None)}
        if isinstance(self.rows, Reader):
            return state
        return state | {"rows": np.asarray(self.rows)[: self.n]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not isinstance(self.rows, Reader):
            self.rows = padded(self.rows, self.config.plan.rows)
