"""The few operations that NumPy and a JAX trace must do differently.

NumPy has arrays of just the size needed. A trace has fixed sizes, with padding and masks.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._solvers import logdet, loops

S = TypeVar("S")

_CHUNK = 4096  # rows
_FINEST = 1e-13  # the least share of a diagonal entry that is added to it


def space(array: Any) -> Any:
    """`numpy` or `jax.numpy`, whichever this array belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def ratio(top: Any, bottom: Any) -> Any:
    """top / bottom, where a bottom of zero counts as one."""
    return top / (bottom + (bottom == 0))


def root(weights: Any) -> Any:
    """The square root, with a derivative of zero at zero."""
    if space(weights) is np:
        return np.sqrt(weights)
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)


def clipped(values: Any, limit: Any) -> Any:
    """The values, cut to between -limit and limit. NumPy overwrites them."""
    if space(values) is np:
        return np.minimum(np.maximum(values, -limit, out=values), limit, out=values)
    return jnp.clip(values, -limit, limit)


def frozen(values: S) -> S:
    """The values, through which no derivative passes."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if space(a) is jnp else a, values)


def repeat(going: Callable[[S], Any], step: Callable[[S], S], state: S) -> S:
    """Take steps while `going`."""
    if space(going(state)) is jnp:
        return loops.loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def either(flag: Any, yes: Callable[[], S], no: Callable[[], S]) -> S:
    """One of two results."""
    return loops.cond(flag, yes, no) if space(flag) is jnp else yes() if flag else no()


def inverse(grams: Any, ridge: Any) -> Any:
    """Those of (..., d, d) Gram matrices, with a ridge on their diagonals."""
    xp, size = space(grams), grams.shape[-1]
    eye = xp.eye(size, dtype=grams.dtype)
    grams = grams + eye * (ridge[..., None] + xp.finfo(grams.dtype).tiny ** 0.25)
    if xp is np:
        rounding = 4 * size * max(float(np.finfo(eye.dtype).eps), _FINEST)
        return np.linalg.inv(grams * (1 + rounding * np.eye(size))).astype(eye.dtype)
    half = jax.vmap(logdet.whitener)(grams.reshape(-1, size, size)).reshape(grams.shape)
    return half.mT @ half


def slots(live: Any) -> Any:
    """The places to compute, of which these are wanted: just those, or in a trace all."""
    return np.flatnonzero(live) if space(live) is np else np.arange(len(live))


def placed(values: Any, live: Any) -> Any:
    """Rows for the `slots` as rows for all places, with zeros where they are not live."""
    if space(live) is jnp:
        return jnp.where(live[:, None], values, 0)
    whole = np.zeros((len(live), values.shape[1]), values.dtype)
    whole[live] = values
    return whole


def only(points: Any, kept: Any, n: int) -> Any:
    """These of the points. A trace pads them with n."""
    return points[kept] if space(points) is np else jnp.sort(jnp.where(kept, points, n))


def inserted(points: Any, new: Any, n: int) -> Any:
    """The points with one more, unless that is n or a trace has no room for it."""
    if space(points) is np:
        return np.union1d(points, [new]) if new < n else points
    return jnp.sort(
        jnp.where((jnp.arange(len(points)) == len(points) - 1) & (points == n), new, points)
    )


def folded(places: Any, values: Any, size: int) -> Any:
    """(c, size): the sum of the values (c, n) that fall on each place."""
    if space(values) is np:
        return np.stack([np.bincount(places, column, size) for column in values])
    return jnp.zeros((len(values), size), values.dtype).at[:, places].add(values)


def in_chunks(work: Callable[[Any], Any], values: Any) -> Any:
    """`work` on parts of the last axis, so that what it holds meanwhile stays in the cache."""
    n = values.shape[1]
    if space(values) is jnp:
        if n <= _CHUNK:
            return work(values)
        return lax.map(lambda row: work(row[:, None])[:, 0], values.T, batch_size=_CHUNK).T
    first = work(values[:, :_CHUNK])
    out = np.empty((len(first), n), first.dtype)
    for k in range(0, n, _CHUNK):
        out[:, k : k + _CHUNK] = work(values[:, k : k + _CHUNK]) if k else first
    return out


class Parts:
    """The segments into which ascending points cut n rows. Some may be empty."""

    def __init__(self, points: Any, n: int) -> None:
        self.points, self.n = points, n

    def _spans(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise([0, *self.points.tolist(), self.n])]

    def _inside(self, k: Any) -> Any:
        bounds, rows = jnp.pad(self.points, 1, constant_values=(0, self.n)), jnp.arange(self.n)
        return (bounds[k] <= rows) & (rows < bounds[k + 1])

    def products(self, first: Any, second: Any) -> Any:
        """(segments, a, b): each segment's sums of the products of (a, n) and (b, n)."""
        if space(first) is np:
            return np.stack([first[:, span] @ second[:, span].T for span in self._spans()])
        own = jax.checkpoint(lambda k: jnp.where(self._inside(k), first, 0) @ second.T)
        return lax.map(own, jnp.arange(len(self.points) + 1))

    def combined(self, coefficients: Any, basis: Any) -> Any:
        """(b, n): the basis (a, n) under each segment's own coefficients (segments, a, b)."""
        if space(basis) is np:
            out = np.empty((coefficients.shape[2], self.n), basis.dtype)
            product = np.multiply if len(basis) == 1 else np.matmul
            for own, span in zip(coefficients, self._spans(), strict=True):
                product(own.T, basis[:, span], out=out[:, span])
            return out
        if len(basis) <= 2:
            own = coefficients[jnp.searchsorted(self.points, jnp.arange(self.n), side="right")]
            return jnp.sum(own * basis.T[:, :, None], axis=1).T

        def add(total: Any, k: Any) -> tuple[Any, None]:
            return total + jnp.where(self._inside(k), coefficients[k].T @ basis, 0), None

        nothing = 0 * (coefficients[0].T @ basis)
        return lax.scan(jax.checkpoint(add), nothing, jnp.arange(len(coefficients)))[0]
