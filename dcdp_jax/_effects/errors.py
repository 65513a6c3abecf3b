"""What serial dependence adds to the variance of a weighted sum, and Student's quantiles."""

from typing import NamedTuple

import numpy as np

LAGS = 256  # beyond which dependence is not counted
_MOST_ORDER = 8
_ROWS_PER_ORDER = 25
_MOST_MEMORY = 0.97


class Moves(NamedTuple):
    """Parameters on both sides of each change. The arrays are (changes, parameters)."""

    names: np.ndarray  # "" for one that is not to be listed
    before: np.ndarray
    after: np.ndarray
    error: np.ndarray  # the standard error of their difference
    freedom: np.ndarray  # of that error

    @classmethod
    def joined(cls, parts: list["Moves"]) -> "Moves":
        """All their parameters together."""
        return cls(*map(np.hstack, zip(*(np.broadcast_arrays(*a) for a in parts), strict=True)))


def lagged_sums(values: np.ndarray, lags: int) -> np.ndarray:
    """(lags + 1, c): the sums of the products of values (c, n) that lie 0, 1, ... rows apart."""
    n = values.shape[1]
    if lags <= _MOST_ORDER:
        pairs = ((values[:, k:], values[:, : max(n - k, 0)]) for k in range(lags + 1))
        return np.array([np.einsum("cn,cn->c", *pair) for pair in pairs])
    size = 1 << (n + lags).bit_length()
    return np.fft.irfft(np.abs(np.fft.rfft(values, size)) ** 2)[:, : lags + 1].T


def _autoregression(correlations: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (lags, c) of the order with the least BIC, by Levinson; and that order."""
    own, left = np.zeros_like(correlations[1:]), np.ones_like(correlations[0])
    best, least, order = own.copy(), np.inf * left, left.copy()
    for k in range(len(own)):
        partial = (correlations[k + 1] - np.sum(own[:k] * correlations[k:0:-1], axis=0)) / left
        own[k] = partial = np.clip(partial, -_MOST_MEMORY, _MOST_MEMORY)
        own[:k] -= partial * own[:k][::-1]
        left = left * (1 - partial**2)
        criterion = n * np.log(left) + (k + 1) * np.log(n)
        better = criterion < least
        best[:, better], least[better], order[better] = own[:, better], criterion[better], k + 1
    return best, order


class Dependence(NamedTuple):
    """Each column of some residuals as an autoregression."""

    covariances: np.ndarray  # (LAGS + 1, c), over the variance that independent rows would imply
    doubt: np.ndarray  # (c,): one over the degrees of freedom of their sum

    @classmethod
    def of(cls, left: np.ndarray, rows: int, spent: float, slow: float) -> "Dependence":
        """For residuals (c, n) of so many `rows`, to which `spent` parameters were fitted.

        The `slow` ones among those, such as levels, have taken more than their share of slow noise.
        """
        sums = lagged_sums(left, int(np.clip(rows // _ROWS_PER_ORDER, 1, _MOST_ORDER)))
        sums = sums / np.where(sums[0] > 0, sums[0], 1) * max(rows - spent, 1)
        sums[0], memory = max(rows - spent, 1) + spent - slow, 0 * sums[0]
        for _ in range(3):
            taken = slow * np.minimum((1 + memory) / (1 - memory), rows / (2 * slow + 1))
            whole = (sums + taken) / rows
            memory = np.clip(whole[1] / whole[0], -_MOST_MEMORY, _MOST_MEMORY)
        coefficients, order = _autoregression(whole / whole[0], rows)
        shape = np.abs(np.fft.rfft(np.vstack([-1 + 0 * memory, coefficients]), 2 * LAGS, axis=0))
        covariances = np.fft.irfft(shape**-2, axis=0)[: LAGS + 1]
        doubt = 2 * order * (1 + memory) / (1 - memory) / rows
        return cls(covariances * (whole[0] / covariances[0]), doubt)

    def factor(self, shares: np.ndarray) -> np.ndarray:
        """(m, c): that on the variance of sums whose weights have these `lagged_sums` (lags, m)."""
        shares = shares / np.where(shares[0] > 0, shares[0], 1)
        return np.maximum(2 * shares.T @ self.covariances - self.covariances[0], 0)

    def freedom(self, rows: np.ndarray) -> np.ndarray:
        """(m, c): that of such a variance, which rests on so many `rows` (m, 1 or c)."""
        alike = 2 * np.sum((self.covariances / self.covariances[0]) ** 2, axis=0) - 1
        return 1 / (alike / np.maximum(rows, 1) + self.doubt)


def student_quantile(level: float, freedom: np.ndarray) -> np.ndarray:
    """The bound on |t| that holds with this chance.

    The angle whose tangent is t over the root of the freedom has a power of its cosine for density.
    """
    freedom = np.clip(np.nan_to_num(freedom, nan=1), 1, 1e8)
    rounded = np.where(freedom % 1 == 0, freedom, np.exp(np.round(np.log(freedom), 2)))
    distinct, place = np.unique(rounded, return_inverse=True)
    bounds = np.empty(len(distinct))
    for k, own in enumerate(distinct):
        edges = np.linspace(0, min(np.pi / 2, 10 / np.sqrt(own)), 4097)
        mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (own - 1))
        bounds[k] = np.sqrt(own) * np.tan(np.interp(level * mass[-1], np.append(0, mass), edges))
    return bounds[place].reshape(freedom.shape)
