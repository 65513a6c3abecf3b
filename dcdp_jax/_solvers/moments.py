"""Means and scatter matrices that stay accurate however far apart the levels of a series lie."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .arrays import safe_divide


class Moments(NamedTuple):
    """Weighted rows, about their own mean."""

    size: Array  # the sum of the weights
    mean: Array  # (d,)
    scatter: Array  # (d, d)

    @classmethod
    def of(cls, rows: Array, weights: Array) -> "Moments":
        """Those of rows (m, d)."""
        size = jnp.sum(weights)
        mean = safe_divide(weights @ rows, size)
        return cls(size, mean, (weights[:, None] * (rows - mean)).T @ (rows - mean))

    def join(self, other: "Moments") -> "Moments":
        """Those of both sets of rows (Chan, Golub and LeVeque, 1983)."""
        size, apart = self.size + other.size, other.mean - self.mean
        share = safe_divide(other.size, size)
        between = jnp.outer(self.size * share * apart, apart)
        return Moments(size, self.mean + share * apart, self.scatter + other.scatter + between)

    def without(self, part: "Moments") -> "Moments":
        """Those of the other rows, if `part` is a small share of them."""
        return self.join(Moments(-part.size, part.mean, -part.scatter))

    def about(self, center: Array) -> Array:
        """The Gram matrix of (row - center, 1)."""
        extended = jnp.append(self.mean - center, 1)
        return jnp.pad(self.scatter, (0, 1)) + jnp.outer(self.size * extended, extended)
