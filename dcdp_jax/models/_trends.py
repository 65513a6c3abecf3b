"""Signs that a mean moves smoothly, where a staircase would fit it with false changes."""

import math

import jax.numpy as jnp
from jax import Array, lax

from ._engine import Sample, Segments
from ._noise import total

# Log odds against chance that the halves of segments must reach before a column counts as drifting.
_EVIDENCE = 5.0
# rows * (1 - rho) stays under this for 99% of random walks (Dickey and Fuller's test gives 20.6).
_UNIT_ROOT = 21.0
_SLOW = 0.8  # short series pass that test at any rho, so it must also exceed this
# A line counts as fitting as well as K steps if it loses less than a K - b noise variances to
# them. With these values, one weak step passed for a line in none of 300 simulated series.
_LINE_MARGIN = (5.0, 9.0)


def wander(segments: Segments, noise: Array) -> Array:
    """Each column's variance between the halves of segments, where it is clearly above `noise`.

    A staircase fitted to a trend leaves white-looking residuals, but every stair slopes.
    """
    z = jnp.where(segments.live[:, None], segments.drift, 0) * lax.rsqrt(noise)
    k = (segments.count + 1).astype(z.dtype)
    size, squares, signed = jnp.sum(jnp.stack([jnp.abs(z), z * z, jnp.clip(z, -3, 3)]), axis=1)
    # With three segments or more, one may be off for its own reasons: leave the worst out.
    worst, terms = jnp.where(k >= 3, jnp.max(jnp.abs(z), axis=0), 0), k - (k >= 3)
    odds = _EVIDENCE + math.log(len(noise))
    rough = squares - worst**2 > terms + 2 * jnp.sqrt(terms * odds) + 2 * odds
    sloping = signed**2 > 2 * odds * k
    return jnp.where(rough | sloping, noise * math.pi / 2 * ((size - worst) / terms) ** 2, 0)


def walks(rho: Array, rows: Array, changes: Array) -> Array:
    """Whether each column's residuals could be those of a random walk."""
    return (rho > _SLOW) & (rows * (1 - rho) < _UNIT_ROOT * (1 + changes / 2))


def line_fit(sample: Sample, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Each column's weighted sum of squares about its mean, and about its straight line."""
    weights, count = weights[..., None] ** 2, jnp.sum(weights**2)
    time = (sample.index / sample.n).astype(rows.dtype)[..., None]
    time -= jnp.sum(weights * time) / count
    level, slope = total(weights * rows) / count, total(weights * time * rows)
    slope /= jnp.sum(weights * time**2)
    about_line = total(weights * (rows - level - slope * time) ** 2)
    return about_line + slope**2 * jnp.sum(weights * time**2), about_line


def line_suffices(line: tuple[Array, Array], about_steps: Array, noise: Array, k: Array) -> Array:
    """Whether straight lines explain the columns about as well as k steps do."""
    p, (about_mean, about_line) = len(noise), line
    by_line = jnp.sum((about_mean - about_line) / noise) - p
    by_steps = jnp.sum((about_mean - about_steps) / noise) - p * k
    margin = math.sqrt(p) * (_LINE_MARGIN[0] * k - _LINE_MARGIN[1])
    real = by_line > jnp.maximum(by_steps / 2, 2 * _EVIDENCE * math.sqrt(p))
    return (k > 0) & real & (by_steps - by_line < margin)
