"""Least squares in which some coefficients change at each point, and the others do not."""

from typing import Any, NamedTuple

from .dual import Parts, inverse, ratio, root, space

# Covariates that differ by no more than their rounding to float32 share one effect.
_RIDGE = 2.0**-21
_SOME = 1024  # rows
_UNRESOLVED = 1e-4  # the share of a segment's sums that may be lost when they are subtracted


class Basis:
    """The columns (d, n) whose coefficients change. The first holds ones, or zeros for no level.

    The others are centred in each segment, so that a short one late in the series is resolved.
    """

    def __init__(self, parts: Parts, columns: Any, weights: Any) -> None:
        xp, first = space(columns), columns[:1]
        sums = parts.products(first * weights, columns)
        self.parts, self.weights, size = parts, weights, sums[:, 0, :1]
        self.means = ratio(sums[:, 0], size) * (xp.arange(len(columns)) > 0)
        self.columns = columns - parts.combined(self.means[:, None], first)
        self.weighted = self.columns * weights
        ridge = (16 * xp.finfo(columns.dtype).eps) ** 2 * (size + 1) * (1 + self.means**2)
        self.grams = parts.products(self.weighted, self.columns)
        #: (segments, d, d): the covariance of the coefficients, for noise of variance one
        self.inverse = inverse(self.grams, ridge)

    def solve(self, values: Any) -> Any:
        """(segments, d, c): the coefficients of values (c, n)."""
        return self.inverse @ self.parts.products(self.weighted, values)

    def fitted(self, coefficients: Any) -> Any:
        """(c, n): the values that they give."""
        return self.parts.combined(coefficients, self.columns)

    def without(self, values: Any) -> tuple[Any, Any]:
        """The coefficients of these values, and what those leave."""
        coefficients = self.solve(values)
        left = self.fitted(-coefficients)
        left += values
        return coefficients, left


class Joint(NamedTuple):
    """A `Basis`, and a design (q, n) whose coefficients hold for the whole series."""

    basis: Basis
    explained: Any  # (segments, d, q): the design's coefficients on the basis
    free: Any  # (q, n): what those leave of it, times the roots of the weights
    inverse: Any  # (q, q): the covariance of its coefficients, for noise of variance one

    @classmethod
    def of(cls, basis: Basis, design: Any) -> "Joint":
        """For columns with mean squares near one. A ridge settles collinear ones."""
        xp, (explained, free) = space(design), basis.without(design)
        free *= root(basis.weights)
        ridge = _RIDGE * xp.sum(basis.weights, keepdims=True)
        return cls(basis, explained, free, inverse(free @ free.T, ridge))

    def solve(self, values: Any) -> tuple[Any, Any, Any]:
        """The coefficients of the basis and of the design, and the standardised residuals."""
        own, left = self.basis.without(values)
        left *= root(self.basis.weights)
        shared = self.inverse @ (self.free @ left.T)
        left -= shared.T @ self.free
        return own - self.explained @ shared, shared, left

    def slow_share(self) -> Any:
        """The share of slow noise's variance that the design takes in, over its long-run factor."""
        some = self.free[:, :_SOME]
        return space(some).maximum(
            space(some).mean(self.inverse @ some[:, 1:] * some[:, :-1]) * len(some), 0
        )

    def tests(self, own: Any) -> Any:
        """(points, c): Wald's statistic for each change, which allows for the design's error."""
        basis, xp = self.basis, space(own)
        eye = xp.eye(own.shape[1], dtype=own.dtype)
        # It turns a segment's coefficients into those about the next one's means.
        onward = eye + eye[:, :1] * (basis.means[1:] - basis.means[:-1])[:, None]
        moves, shared = (a[1:] - onward @ a[:-1] for a in (own, self.explained))
        variance = basis.inverse[1:] + onward @ basis.inverse[:-1] @ onward.mT
        variance += shared @ self.inverse @ shared.mT
        return xp.sum(moves * (inverse(variance, 0 * eye[0]) @ moves), axis=1)

    def splits(self, left: Any, size: int) -> Any:
        """(places, c): `tests` for one more change, at each multiple of `size` rows in turn."""
        basis, xp = self.basis, space(left)
        columns, count = basis.columns * root(basis.weights), (left.shape[1] - 1) // size

        def before(values: Any) -> Any:
            a, b = (x[:, : count * size].reshape(len(x), count, size) for x in (columns, values))
            return xp.cumsum(a.transpose(1, 0, 2) @ b.transpose(1, 2, 0), axis=0)

        # Whole segments add nothing to these two, as the basis has been taken out of both.
        pulls, shared = before(left), before(self.free)
        own = xp.searchsorted(basis.parts.points, size * (1 + xp.arange(count)), side="right")
        part = before(columns) - (xp.cumsum(basis.grams, axis=0) - basis.grams)[own]
        variance = part - part @ basis.inverse[own] @ part - shared @ self.inverse @ shared.mT
        ridge = _UNRESOLVED * (xp.diagonal(basis.grams[own], 0, 1, 2) + xp.mean(basis.weights))
        return xp.sum(pulls * (inverse(variance, ridge) @ pulls), axis=1)
