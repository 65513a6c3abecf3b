"""The engine for any model that has only `fit` and `loss`."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._noise.law import Terms
from .._noise.null import Gain
from .._solvers import logdet
from .._solvers.arrays import bounded, gather, indices, long_sum, on_rows, safe_divide
from .._solvers.loops import batched_map
from .._solvers.series import Sample
from ._engine import Cost, Engine, Rows, Segments, Split, static

# A row's loss difference is cut to this in the scan, so that an infinite loss cannot poison it.
_LARGEST_CONTRAST = 1e6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Held:
    """A model as a pytree: traced if its class is registered as one, else compiled in."""

    traced: Any
    fixed: Any = static()

    @property
    def model(self) -> Any:
        """The model itself."""
        return self.traced if self.fixed is None else self.fixed


def hold(model: Any) -> Held:
    """Wrap a model so that it can pass through jit."""
    return Held(None, model) if jax.tree_util.all_leaves([model]) else Held(model, None)


def columns(model: Any, rows: Array) -> tuple[Array, Array | None]:
    """Split rows into X and y."""
    return (rows[:, :-1], rows[:, -1]) if model.needs_y else (rows, None)


class Gauged(NamedTuple):
    """A fit, and what makes its scores standard where the model is a true likelihood."""

    params: Any
    mean: Array
    inverse_deviation: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GenericEngine(Engine):
    """Fits every interval as a mask over all rows, with likelihood theory for the null."""

    likelihood: ClassVar[bool] = True

    held: Held

    @property
    def reweighs(self) -> bool:
        return True

    def following(self, held: Held) -> Self:
        return self.replace(held=held)

    def _loss(self, params: Any, rows: Array) -> Array:
        return self.held.model.loss(params, *columns(self.held.model, rows))

    def _total(self, params: Any, interval: Rows) -> Array:
        losses = self._loss(params, interval.rows)
        return long_sum(jnp.where(interval.weights > 0, losses, 0) * interval.weights)

    def _solve(self, interval: Rows, lam: Array) -> tuple[Any, Array]:
        """The estimate under shrinkage `lam`, and whether it converged."""
        model = self.held.model
        return model.fit(*columns(model, interval.rows), interval.weights), jnp.array(True)

    def _score(self, params: Any, row: Array) -> Array:
        """The gradient of one row's log likelihood, flat."""
        score = ravel_pytree(jax.grad(lambda q: self._loss(q, row[None])[0])(params))[0] / 2
        return jnp.nan_to_num(score, posinf=0, neginf=0)

    def row_scores(self, params: Any, rows: Array) -> Array:
        return -jax.vmap(self._score, (None, 0))(params, rows)

    def prepare(self, sample: Sample) -> Self:
        return self

    def gain(self, rows: Array) -> Gain:
        shapes = jax.eval_shape(lambda: self._solve(Rows(rows, rows[:, 0]), self.lam)[0])
        size = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        return Gain(size, self.lam / 2, size)

    def gauge(self, segments: Segments, whole: Rows) -> Gauged:
        """A score's variance should be the loss's curvature. Where it has none, its own counts."""
        holder = segments.holding(indices(len(whole.rows)))

        def one(k: Array) -> Gauged:
            interval = Rows(whole.rows, jnp.where(holder == k, whole.weights, 0))
            params, size = gather(segments.fits, k), jnp.sum(interval.weights)
            flat, unravel = ravel_pytree(params)
            slope = jax.grad(lambda flat: self._total(unravel(flat), interval) / 2)
            gradient, pull_back = jax.vjp(slope, flat)

            def bend(j: Array) -> Array:
                return gather(pull_back((indices(len(flat)) == j) + 0 * gradient)[0], j)

            curvature = safe_divide(batched_map(bend, len(flat), len(flat), 16), size)
            scores = jax.vmap(self._score, (None, 0))(params, whole.rows)
            scores = on_rows(interval.weights > 0, scores)
            mean = safe_divide(interval.weights @ scores, size)
            own = safe_divide(interval.weights @ (scores - mean) ** 2, size)
            variance = jnp.where(curvature > 0, curvature, own)
            return Gauged(params, mean, jnp.where(variance > 0, variance**-0.5, 0))

        return batched_map(one, segments.count + 1, len(segments.points) + 1, 1)

    def scores(self, fits: Gauged, holder: Array, rows: Array) -> Array:
        params, mean, inverse_deviation = gather(fits, holder)
        scores = (jax.vmap(self._score)(params, rows) - mean) * inverse_deviation
        return bounded(jnp.nan_to_num(scores))

    def jumps(self, fits: Gauged) -> Array:
        flat = jax.vmap(lambda params: ravel_pytree(params)[0])(fits.params)
        units = jnp.maximum(fits.inverse_deviation[:-1], fits.inverse_deviation[1:])
        return bounded(jnp.nan_to_num(safe_divide(flat[:-1] - flat[1:], units)))

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        return Terms(floor=1.0, linear=slice(None))

    def contrast(self, left: Any, right: Any, rows: Array, weights: Array, share: Array) -> Array:
        difference = weights[:, 0] * (self._loss(left, rows) - self._loss(right, rows)) / self.noise
        difference += 2 * share * self.null.mean  # Akaike's estimate of a fitted row's advantage
        return jnp.clip(jnp.nan_to_num(difference), -_LARGEST_CONTRAST, _LARGEST_CONTRAST)

    def cost(self, interval: Rows, parts: None) -> Cost:
        params, converged = self._solve(interval, self.lam)
        return Cost(self._total(params, interval) / self.noise, converged)

    def split(self, left: Rows, right: Rows) -> Split:
        def side(weights: Array) -> tuple[Any, Array, Array]:
            interval = Rows(left.rows, weights)
            params, converged = self._solve(interval, self.zeta)
            return params, self._total(params, interval), converged

        params, losses, converged = jax.vmap(side)(jnp.stack([left.weights, right.weights]))
        return Split(gather(params, 0), gather(params, 1), jnp.sum(losses), jnp.all(converged))

    def refit(self, interval: Rows) -> Any:
        return self._solve(interval, self.lam)[0]

    def estimate(self, interval: Rows) -> Any:
        return self.refit(interval)

    def _variance(self, params: Any, interval: Rows) -> Array:
        """The sampling variance of each parameter, from the spread of the rows' scores."""
        scores = jax.vmap(self._score, (None, 0))(params, interval.rows)
        scores = jnp.where(interval.weights[:, None] > 0, scores, 0)
        scores = self.by_prior(scores, indices(len(scores)), 0.5)
        return self.noise * jnp.sum(logdet.whitener(scores.T @ scores) ** 2, axis=0)

    def z_scores(self, left: Rows, right: Rows) -> Array:
        before, after = self.refit(left), self.refit(right)
        variance = self._variance(before, left) + self._variance(after, right)
        return safe_divide(ravel_pytree(after)[0] - ravel_pytree(before)[0], jnp.sqrt(variance))
