"""Least-squares lines that can be joined without going back to their rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .arrays import safe_divide


class Lines(NamedTuple):
    """One line for each of p columns. Every field is (p,), and zeros stand for no rows."""

    size: Array  # the sum of the weights
    time: Array  # the mean time
    spread: Array  # the sum of the squared distances from that
    level: Array  # at that time
    slope: Array

    @classmethod
    def of(cls, times: Array, rows: Array, weights: Array) -> "Lines":
        """Those of rows (m, p) at times (m,)."""
        size = jnp.sum(weights)
        time, level = safe_divide(weights @ times, size), safe_divide(weights @ rows, size)
        arms = weights * (times - time)
        spread, zero = arms @ (times - time), jnp.zeros_like(level)
        return cls(
            size + zero,
            time + zero,
            spread + zero,
            level,
            safe_divide(arms @ (rows - level), spread),
        )

    def at(self, times: Array) -> Array:
        """The lines' values."""
        return self.level + self.slope * (times - self.time)

    def _between(self, other: "Lines") -> tuple[Array, Array, Array]:
        """m1 m2 / (m1 + m2); the slope of parallel lines through both; and their distance."""
        slope = self.slope + safe_divide(other.spread, self.spread + other.spread) * (
            other.slope - self.slope
        )
        gap = other.level - self.level - slope * (other.time - self.time)
        return self.size * safe_divide(other.size, self.size + other.size), slope, gap

    def join(self, other: "Lines") -> "Lines":
        """The lines through both sets of rows."""
        (weight, slope, gap), later = self._between(other), other.time - self.time
        share, spread = safe_divide(other.size, self.size + other.size), weight * later**2
        spread += self.spread + other.spread
        return Lines(
            self.size + other.size,
            self.time + share * later,
            spread,
            self.level + share * (other.level - self.level),
            slope + safe_divide(weight * later, spread) * gap,
        )

    def moves(self, other: "Lines") -> Array:
        """(2, p): what joining adds to the squared residuals, by the levels and by the slopes.

        In white noise the two are independent, with one degree of freedom each.
        """
        (weight, _, gap), within = self._between(other), self.spread + other.spread
        spread = within + weight * (other.time - self.time) ** 2
        by_level = weight * jnp.where(spread > 0, safe_divide(within, spread), 1) * gap * gap
        turn = other.slope - self.slope
        return jnp.stack([by_level, self.spread * safe_divide(other.spread, within) * turn * turn])
