"""The public protocol: a model is a way to fit rows and a loss for each row."""

import abc
import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from .._solvers.series import Series
from ._engine import Engine, Mode
from ._generic import GenericEngine, hold


class Shape(NamedTuple):
    """What a model's work costs at one size, from which the search plans its batches."""

    grid: int  # default grid points
    finest: int  # the most to which `detect` refines a crowded grid
    sums: int  # numbers that summarise an interval, or 0 if it is a mask over all rows
    work: int  # numbers held while one interval is solved
    candidates: int  # splits tried at once in step 1 of the refinement
    run: int  # the longest run of wild rows that may be set aside, plus one
    growth: int = 2  # the factor by which a crowded grid is refined
    bare: int = 0  # default grid points where no nodes are added, if they differ
    params: int = 0  # numbers in one segment's fit, if there are more than one per column
    closed_form: bool = False  # whether a cost is one cheap pass that also reads its last cell
    capacity: int = 0  # the fewest changes that the search holds, however large their fits
    joins: bool = False  # whether its sums cannot be subtracted, and need `Engine.join`
    columns: int = 0  # of a standardised row, if they are not those of the input
    examined: int = 0  # if not 0, `estimate` and `z_scores` get so many raw `Rows` in place of sums


class Estimates(NamedTuple):
    """The fits as users see them, stacked by segment."""

    params: Any
    intercepts: Any
    extras: dict[str, Any]


class Picture(NamedTuple):
    """Parameters to draw, stacked by segment."""

    values: Any
    names: list[str] | None  # of the last axis
    matrices: str = ""  # what they are, if each segment's is a matrix to draw by itself
    definite: bool = False  # whether those can be scaled by their diagonals
    label: str = "estimate"  # what they are otherwise


def flattened(params: Any, names: list[str]) -> dict[str, np.ndarray]:
    """A pytree of stacked arrays as columns of a table, named by their paths and places."""
    table = {}
    for path, leaf in jax.tree.leaves_with_path(params):
        title = jax.tree_util.keystr(path, simple=True, separator="_") or "param"
        for place in np.ndindex(leaf.shape[1:]):
            axes = zip(place, leaf.shape[1:], strict=True)
            parts = [names[k] if size == len(names) else str(k) for k, size in axes]
            table["_".join([title, *parts])] = leaf[:, *place]
    return table


@contextlib.contextmanager
def _precisely() -> Iterator[None]:
    """By default, a GPU rounds the factors of a float32 matrix product to three digits."""
    with jax.default_matmul_precision("highest"):
        yield


class Model(abc.ABC):
    """The base class of all models. Subclass it as a frozen dataclass and write two methods.

    Both are traced by JAX and vmapped over intervals, so they must be pure and keep static shapes.
    Fields are compiled in, unless the class is registered as a pytree. `loss` must be
    differentiable in the parameters, which must be floating-point arrays or a pytree of them.

    >>> import dataclasses, jax.numpy as jnp, numpy as np, dcdp_jax as dcdp
    >>> @dataclasses.dataclass(frozen=True)
    ... class Waits(dcdp.models.Model):
    ...     def fit(self, X, y, weights):
    ...         return weights @ X / weights.sum()
    ...     def loss(self, params, X, y):
    ...         return 2 * (X / params + jnp.log(params)).sum(axis=1)
    >>> waits = np.random.default_rng(0).exponential(np.repeat([1, 1000], 100))
    >>> dcdp.detect(waits, model=Waits()).change_points.tolist()
    [100]
    """

    #: Whether the model takes a response y.
    needs_y: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, X: Array, y: Array | None, weights: Array) -> Any:
        """Parameters that minimise `weights @ loss`.

        X is (n, p) and y is (n,) or None. `weights` (n,) is 0 outside the interval. Inside it is
        about 1, and less on wild rows and in loud stretches.
        """

    @abc.abstractmethod
    def loss(self, params: Any, X: Array, y: Array | None) -> Array:
        """Each row's loss, (n,). The default penalty expects twice a negative log likelihood."""

    def min_size(self, n: int, p: int) -> int:
        """The default for the fewest rows in a segment."""
        return max(2 * p, 10)

    # The rest is private. The built-in models override it for speed.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls).keys()
        if cls._engine is not Model._engine and own & {"fit", "loss"} and "_engine" not in own:
            raise TypeError(
                f"{cls.__name__} overrides fit or loss of a built-in model, whose fast search "
                "would ignore that. Subclass dcdp_jax.models.Model instead."
            )
        if cls.__module__.startswith("dcdp_jax."):  # a user may call these outside a search
            for name in own & {"fit", "loss"}:
                setattr(cls, name, _precisely()(getattr(cls, name)))

    _skips_cells: ClassVar[bool] = False  # whether it can use a row with missing cells
    _by_column: ClassVar[bool] = False  # whether its changed features are columns of X
    _levels: ClassVar[bool] = False  # whether it fits a level to each of them
    _in_order: ClassVar[bool] = False  # whether a row's loss depends on its place in X
    _timed: ClassVar[bool] = False  # whether it reads the series' `clock`
    _linked: ClassVar[bool] = False  # whether y has a mean that is not linear in the parameters
    # How rows are weighted: in the "cost", by scaling their "spread", or not at all.
    _weighs: ClassVar[str] = "cost"
    # Whether it sees only the order of each column's values, and its parameters are such values.
    _ordinal: ClassVar[bool] = False
    _step: ClassVar[int] = 0  # if not 0, its columns are padded to a multiple of this
    _wider: ClassVar[str] = ""  # what to do about more columns than a segment has rows
    _unwatched: ClassVar[str] = ""  # if a monitor cannot use it, what to do instead
    _response: ClassVar[str] = ""  # what `_accepts` asks of y, in words

    def _shape(self, rows: int, width: int) -> Shape:
        return Shape(32, 256, sums=0, work=rows * width, candidates=8, run=10)

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        return GenericEngine(**Engine.neutral(width, dtype, mode), held=hold(self))

    @property
    def _built_in(self) -> bool:
        """Whether its engine runs none of a user's code."""
        return type(self)._engine is not Model._engine

    def _view(self, series: Series) -> Series:
        """The raw rows that the engine gets, each followed by whatever else it needs."""
        return series

    def _fewest_rows(self, p: int) -> int:
        """The smallest `min_size` that makes sense."""
        return 1

    def _accepts(self, y: Any) -> Any:
        """Which values of y the model can take."""
        return y == y

    def _sound(self) -> Any:
        """Whether the model's own fields, which may be traced, hold usable values."""
        return True

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Which columns may be shifted, and which rescaled, without changing the problem."""
        return np.zeros(width, bool), np.zeros(width, bool)

    def _trimmed(self, params: Any, p: int) -> Any:
        """Stacked parameters fitted to `widened` rows, for the p columns that X has."""
        return params

    def _restore(self, params: Any, offset: Any, unit: np.ndarray) -> Any:
        """Stacked parameters fitted to (rows - offset) / unit, in the units of the rows."""
        return params

    def _report(self, params: Any) -> Estimates:
        """Stacked parameters in the form that users see."""
        return Estimates(params, None, {})

    def _named(self, fits: Estimates, names: list[str]) -> dict[str, np.ndarray]:
        """The estimates as columns of a table. `names` are those of X's columns."""
        return flattened(fits.params, names)

    def _pictured(self, fits: Estimates, names: list[str] | None) -> Picture:
        """What `plot_params` draws."""
        return Picture(fits.params, names)

    def _expected(self, fit: Estimates, rows: np.ndarray, clock: np.ndarray) -> tuple[Any, Any]:
        """What one segment's fit expects of these rows, and within what deviation; NaN if nothing.

        Both broadcast against the consecutive rows, which end with y if there is one. `clock` has
        their times.
        """
        return np.nan, np.nan
