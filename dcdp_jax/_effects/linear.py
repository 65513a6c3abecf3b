"""Differences of least squares estimates between neighbouring segments, and their errors.

Such a difference is a weighted sum of the noise. Its variance is taken from each row's own
squared residual, as in White's HC2, times a factor for serial dependence.
"""

from typing import Any

import numpy as np

from .._covariates.dual import Parts, ratio
from .._covariates.partial import Basis, Joint
from .errors import LAGS, Dependence, lagged_sums

_STEPS = 40
_TOLERANCE = 1e-9
_FEWEST = 5  # rows that can show their own noise; fewer borrow from all the others
_EXACT = 0.01  # a row whose residual keeps less than this share of its noise shows none of it


class Fitted:
    """Targets (c, n) on columns whose coefficients change, and on a design whose do not."""

    def __init__(
        self,
        targets: np.ndarray,
        columns: np.ndarray,
        design: np.ndarray,
        weights: np.ndarray,
        points: np.ndarray,
        link: Any = None,
    ) -> None:
        self.parts, self.link = Parts(points, len(weights)), link
        level, working = targets, weights
        if link:
            level = link._link((targets + targets @ weights / weights.sum()) / 2, 1 / weights.sum())
        self.shared = np.zeros((len(design), len(targets)))
        for step in range(_STEPS if link else 2):
            effect = self.shared.T @ design
            goal = targets - effect
            if link:
                mean, variance = link._moments(level + effect)
                variance = np.maximum(variance[0], _TOLERANCE * variance.mean())
                goal, working = level + (targets - mean) / variance, weights * variance
            if link or not step:
                self.joint = Joint.of(Basis(self.parts, columns, working), design)
            self.own, shared, self.left = self.joint.solve(goal)
            self.shared += shared
            before, level = level + effect, self.joint.basis.fitted(self.own)
            if link and np.abs(level + self.shared.T @ design - before).max() < _TOLERANCE**0.5:
                break

    def evidence(self) -> np.ndarray:
        """(d,): the most noise variances that each column explains of one target in a segment."""
        basis = self.joint.basis
        squares = self.parts.products(basis.weights[None], basis.columns**2)[:, 0]
        noise, slow = lagged_sums(self.left, 1), lagged_sums(basis.columns, 1)
        memory = np.clip(ratio(noise[1] * slow[1], noise[0] * slow[0]), 0, 0.9)
        variance = noise[0] / np.count_nonzero(basis.weights) * (1 + memory) / (1 - memory)
        return np.max(self.own[..., 0] ** 2 * squares, axis=0) / variance

    def _reach(self) -> np.ndarray:
        """(d + q, n): the inner product of two rows here is their entry in the hat matrix."""
        basis, joint = self.joint.basis, self.joint
        own = self.parts.combined(_half(basis.inverse), basis.columns) * np.sqrt(basis.weights)
        return np.vstack([own, _half(joint.inverse).T @ joint.free])

    def moves(self, first: np.ndarray, second: np.ndarray, robust: bool) -> list[np.ndarray]:
        """Before, after, the error and its freedom, each (changes, m, c); NaN where not identified.

        `first` and `second` (changes, m, d) turn the coefficients of the segments on either side of
        a change into its m parameters.
        """
        joint, basis, left, reach = self.joint, self.joint.basis, self.left, self._reach()
        kept = np.where(basis.weights > 0, 1 - np.einsum("jn,jn->n", reach, reach), 0)
        rows, spare = int(np.count_nonzero(basis.weights)), max(round(kept.sum()), 1)
        pooled = np.sum(left**2, axis=1) / spare
        if robust:
            squares = np.where(kept > _EXACT, left**2 / np.maximum(kept, _EXACT), pooled[:, None])
            even = Basis(self.parts, np.ones_like(left[:1]), 1.0 * (basis.weights > 0))
            steady = ratio(left, np.sqrt(even.fitted(even.solve(squares))))
            slow = max(float(np.sum(reach[:, 1:] * reach[:, :-1])), 0)
            dependence = Dependence.of(steady, rows, rows - spare, slow)
        bounds, found = np.array([0, *self.parts.points, len(kept)]), []
        for k, sides in enumerate(zip(-first, second, strict=True)):
            shared = sides[0] @ joint.explained[k] + sides[1] @ joint.explained[k + 1]
            span = slice(None) if shared.any() else slice(bounds[k], bounds[k + 2])
            pulls = -(shared @ joint.inverse) @ joint.free[:, span]
            nominal = np.sum(shared @ joint.inverse * shared, axis=1)
            for j, side in enumerate(sides):
                own, turned = slice(*bounds[k + j : k + j + 2]), side @ basis.inverse[k + j]
                place = slice(own.start - (span.start or 0), own.stop - (span.start or 0))
                pulls[:, place] += turned @ basis.columns[:, own] * np.sqrt(basis.weights[own])
                nominal += np.sum(turned * side, axis=1)
            shares = pulls**2
            if robust:
                count = ratio(shares.sum(axis=1) * (shares @ kept[span]), np.sum(shares**2, axis=1))
                lent = np.maximum(1 - count / _FEWEST, 0)[:, None]
                variance = shares @ squares[:, span].T * (1 - lent)
                variance += shares.sum(axis=1)[:, None] * pooled * lent
                variance *= dependence.factor(lagged_sums(pulls, LAGS))
                freedom = dependence.freedom(np.maximum(count, _FEWEST)[:, None])
            else:
                variance = shares.sum(axis=1)[:, None] * (np.ones(1) if self.link else pooled)
                freedom = np.full_like(variance, np.inf if self.link else spare)
            known = np.where(nominal < 2 * shares.sum(axis=1), 1, np.nan)[:, None]
            values = first[k] @ self.own[k], second[k] @ self.own[k + 1], np.sqrt(variance), freedom
            found.append(np.array(values) * known)
        return list(np.moveaxis(np.array(found), 1, 0))


def _half(matrices: np.ndarray) -> np.ndarray:
    """H with H H' equal to these covariances, whose diagonals may differ vastly."""
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))[..., None]
    values, vectors = np.linalg.eigh(matrices / sizes / sizes.mT)
    return sizes * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
