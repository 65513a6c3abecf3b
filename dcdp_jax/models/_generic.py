"""The engine for any model that has only `fit` and `loss`."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._solvers import logdet
from .._solvers.arrays import long_sum, pick, ratio
from . import _noise
from ._engine import HALO, Calibration, Cost, Engine, Rows, Sample, Segments, Split, static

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GenericEngine(Engine):
    """Fits every interval as a mask over all rows, with likelihood theory for the null."""

    calibration: ClassVar[Calibration] = Calibration(0.5, 0.25, 0.0)

    held: Held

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

    def _dispersion(self, sample: Sample, segments: Segments, scores: Array) -> Array:
        """The noise variance in units of the loss: one, for a likelihood."""
        return jnp.ones_like(self.noise)

    def _expect(self, size: int, dof: Array) -> Self:
        return self.replace(null=_noise.thresholded_null(self.lam / 2, size, dof))

    def prepare(self, sample: Sample, capacity: int) -> Self:
        rows = sample.rows[0]
        shapes = jax.eval_shape(lambda: self.refit(Rows(rows, jnp.ones(len(rows), rows.dtype))))
        size = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        return self._expect(size, jnp.sum(sample.valid, dtype=rows.dtype))

    def calibrate(self, sample: Sample, segments: Segments) -> Self:
        rows, weights = self.clean_sample(sample)
        fits = pick(segments.fits, segments.holding(sample.index))
        scores = jax.vmap(jax.vmap(self._score))(fits, rows) * weights[..., None]
        count = jnp.sum(weights)
        engine = self._expect(scores.shape[-1], count)
        noise = self._dispersion(sample, segments, scores)
        if not self.mode.robust:
            return engine.replace(noise=noise)
        rho = _noise.autocorrelation(scores, count, segments.count * count / sample.n)
        inflation = _noise.long_run(rho)
        usual = jnp.mean(inflation)
        null = engine.null._replace(top=jnp.max(inflation) / usual)
        return engine.replace(noise=noise * usual, null=null)

    def contrast(self, left: Any, right: Any, raw: Array, share: Array) -> Array:
        rows = self.standardise(raw[HALO:-HALO])
        difference = (self._loss(left, rows) - self._loss(right, rows)) / self.noise
        difference += 2 * share * self.null.mean  # Akaike's estimate of a fitted row's advantage
        return jnp.clip(jnp.nan_to_num(difference), -_LARGEST_CONTRAST, _LARGEST_CONTRAST)

    def cost(self, interval: Rows, last: Rows) -> Cost:
        params, converged = self._solve(interval, self.lam)
        return Cost(self._total(params, interval) / self.noise, converged)

    def split(self, left: Rows, right: Rows) -> Split:
        def side(weights: Array) -> tuple[Any, Array, Array]:
            interval = Rows(left.rows, weights)
            params, converged = self._solve(interval, self.zeta)
            return params, self._total(params, interval), converged

        params, losses, converged = jax.vmap(side)(jnp.stack([left.weights, right.weights]))
        return Split(pick(params, 0), pick(params, 1), jnp.sum(losses), jnp.all(converged))

    def refit(self, interval: Rows) -> Any:
        return self._solve(interval, self.lam)[0]

    def estimate(self, interval: Rows) -> Any:
        return self.refit(interval)

    def _variance(self, params: Any, interval: Rows) -> Array:
        """The sampling variance of each parameter, from the spread of the rows' scores."""
        scores = jax.vmap(self._score, (None, 0))(params, interval.rows)
        scores = jnp.where(interval.weights[:, None] > 0, scores, 0)
        return self.noise * jnp.sum(logdet.invert(logdet.factor(scores.T @ scores)) ** 2, axis=0)

    def z_scores(self, left: Rows, right: Rows) -> Array:
        before, after = self.refit(left), self.refit(right)
        variance = self._variance(before, left) + self._variance(after, right)
        return ratio(ravel_pytree(after)[0] - ravel_pytree(before)[0], jnp.sqrt(variance))
