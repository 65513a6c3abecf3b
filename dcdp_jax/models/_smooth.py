"""Any smooth row loss, with an optional l1 penalty, fitted on all intervals in batches."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._noise.law import Terms, unspent
from .._noise.null import Gain
from .._solvers import logdet
from .._solvers.arrays import gather, indices
from .._solvers.loops import fori_loop, tracing
from .._solvers.quasi_newton import minimise
from ._engine import Engine, Mode, Rows, Segments, static
from ._generic import GenericEngine, hold
from ._protocol import Model, Shape

# A solve stops when its steps gain less than this many noise variances.
_TOLERANCE = 1e-3
_FALL = 1e-3  # the least share of the noise level that its next estimate keeps
# Newton steps on the estimates that users see. The search's tolerance would leave their
# derivatives a few percent off.
_POLISHES = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smooth(Model):
    """Changes in the minimiser of any twice differentiable row loss.

    Args:
        row_loss: `row_loss(params, x, y)` gives the scalar loss of one row x (p,) with response
            y. Its scale does not matter: the noise level is estimated from its derivatives.
        init: `init(p)` gives the parameters from which each fit starts, as an array or a pytree.
        l1: lambda in the penalty lambda sqrt(m) |params|_1 on m rows, in the units of the loss.
        supervised: whether the model takes y. If not, `row_loss` gets None for it.

    >>> import jax.numpy as jnp, numpy as np, dcdp_jax as dcdp
    >>> robust_level = dcdp.models.Smooth(
    ...     lambda level, x, y: jnp.sum(jnp.sqrt(1 + (x - level) ** 2)), jnp.zeros, supervised=False
    ... )
    >>> x = np.random.default_rng(0).normal(np.repeat([0, 8], 100))
    >>> dcdp.detect(x, model=robust_level).change_points.tolist()
    [100]
    """

    row_loss: Callable[[Any, Array, Array | None], Array] = static()
    init: Callable[[int], Any] = static()
    l1: float | Array = 0.0
    supervised: bool = static(True)

    @property
    def needs_y(self) -> bool:  # type: ignore[override]
        """Whether the model takes a response y."""
        return self.supervised

    def fit(self, X: Array, y: Array | None, weights: Array) -> Any:
        """Minimise the weighted loss plus the l1 penalty."""
        return fit_rows(self, X, y, weights)

    def loss(self, params: Any, X: Array, y: Array | None) -> Array:
        """`row_loss` of each row."""
        return jax.vmap(self.row_loss, (None, 0, 0))(params, X, y)

    def _sound(self) -> Array:
        return jnp.isfinite(self.l1) & (self.l1 >= 0)

    def _shape(self, rows: int, width: int) -> Shape:
        return smooth_shape(rows, width)

    @property
    def _built_in(self) -> bool:
        return False

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        start = jax.tree.map(lambda a: jnp.asarray(a, dtype), self.init(width - self.needs_y))
        return SmoothEngine(**Engine.neutral(width, dtype, mode), held=hold(self), start=start)


def smooth_shape(rows: int, width: int) -> Shape:
    """`Model._shape` for a model with a `SmoothEngine`."""
    return Shape(24, 192, sums=0, work=4 * rows + 32 * width, candidates=8, run=10)


def fit_rows(model: Model, X: Array, y: Array | None, weights: Array) -> Any:
    """`Model.fit` for a model with a `SmoothEngine`."""
    with tracing(X, y, weights, hold(model)):
        rows = X if y is None else jnp.column_stack([X, y])
        engine: Any = model._engine(rows.shape[1], rows.dtype, Mode(literal=True))
        return engine._solve(Rows(rows, weights), engine.lam)[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SmoothEngine(GenericEngine):
    """Fits by L-BFGS, and takes the noise level from the scores' variance over the curvature."""

    likelihood: ClassVar[bool] = False

    start: Any

    def _l1(self, lam: Array) -> Array:
        """Each parameter's l1 weight per square root of a row."""
        return jnp.zeros_like(ravel_pytree(self.start)[0]) + (self.held.model.l1 + lam).astype(
            lam.dtype
        )

    def _objective(self, interval: Rows) -> Callable[[Array], Array]:
        unravel = ravel_pytree(self.start)[1]
        return lambda flat: self._total(unravel(flat), interval)

    def _minimise(self, interval: Rows, start: Array, l1: Array) -> tuple[Array, Array]:
        tolerance = self.noise * (0 if self.mode.literal else _TOLERANCE)
        weights = l1 * jnp.sqrt(jnp.sum(interval.weights))
        return minimise(self._objective(interval), start, weights, tolerance)

    def _solve(self, interval: Rows, lam: Array) -> tuple[Any, Array]:
        start, unravel = ravel_pytree(self.start)
        flat, converged = self._minimise(interval, start, self._l1(lam))
        return unravel(flat), converged

    def refit(self, interval: Rows) -> Any:
        """Fit with the l1 penalty, then again without it on the parameters that it selects."""
        start, unravel = ravel_pytree(self.start)
        l1 = self._l1(self.lam)
        barred = jnp.finfo(l1.dtype).max ** 0.5

        def stage(k: Array, flat: Array) -> Array:
            relaxed = jnp.where((l1 > 0) & (flat == 0), barred, 0)
            return self._minimise(interval, flat, jnp.where(k == 0, l1, relaxed))[0]

        return unravel(fori_loop(0, 2, stage, start))

    def estimate(self, interval: Rows) -> Any:
        """`refit`, then Newton steps. The last lends only its derivative: the exact minimiser's."""
        engine, frozen = lax.stop_gradient((self, interval))
        flat, unravel = ravel_pytree(lax.stop_gradient(engine.refit(frozen)))
        free = (flat != 0) | (engine._l1(self.lam) == 0)
        objective, identity = engine._objective(frozen), jnp.eye(len(flat), dtype=flat.dtype)

        def newton(root: Array, gradient: Array) -> Array:
            return root.T @ (root @ jnp.where(free, gradient, 0))

        def polish(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            point = state[0]
            curvature = jnp.where(free & free[:, None], jax.hessian(objective)(point), identity)
            root = jnp.nan_to_num(logdet.whitener(curvature), posinf=0, neginf=0)
            moved = point - newton(root, jax.grad(objective)(point))
            return jnp.where(objective(moved) <= objective(point), moved, point), root

        flat, root = lax.stop_gradient(fori_loop(0, _POLISHES, polish, (flat, identity)))
        step = newton(root, jax.grad(self._objective(interval))(flat))
        return unravel(flat - (step - lax.stop_gradient(step)))

    def gain(self, rows: Array) -> Gain:
        size = len(ravel_pytree(self.start)[0])
        return Gain(size, self.lam / 2, size)

    def residual_floor(self, segments: Segments, n: Array) -> Array:
        return jnp.zeros_like(self.lam)

    def _kept(self, segments: Segments, n: Array) -> Array:
        """The share of the rows' degrees of freedom that the fits have left."""
        fitted = jax.vmap(lambda params: jnp.sum(ravel_pytree(params)[0] != 0))(segments.fits)
        return unspent(jnp.sum(segments.live * fitted), n, self.lam.dtype)

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        fits = gather(segments.fits, segments.holding(indices(len(rows))))
        losses = jax.vmap(lambda params, row: self._loss(params, row[None])[0])(fits, rows)
        # Data without noise still leave rounding error in the summed losses.
        size = jnp.abs(jnp.sum(jnp.where(weights > 0, losses, 0) * weights))
        floor = 8 * jnp.finfo(rows.dtype).eps * size + _FALL * self.noise
        return Terms(floor=floor, kept=self._kept(segments, n), linear=slice(None))
