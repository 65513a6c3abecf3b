"""Ranks in place of values whose order would not survive the cast to the working precision."""

import numpy as np

from .record import Record

_LOOKED_AT = 2048
_MOST_MERGED = 0.002  # the share of distinct values that may become ties


def _fragile(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Which columns the cast would overflow, or give many ties that they did not have."""
    some = np.sort(values[:: -(-len(values) // _LOOKED_AT)], axis=0)
    largest = np.fmax(np.fmax.reduce(values), -np.fmin.reduce(values).astype(float))
    with np.errstate(over="ignore"):
        cast = some.astype(dtype)
    cast[np.abs(cast) < np.finfo(dtype).tiny] = 0  # as devices read them
    distinct, left = (np.sum(a[1:] > a[:-1], axis=0) for a in (some, cast))
    return (left < (1 - _MOST_MERGED) * distinct) | (largest > np.finfo(dtype).max)


def ranked(record: Record, dtype: np.dtype) -> tuple[Record, dict[int, np.ndarray]]:
    """The record with such columns as ranks, and for each of them the value of every rank."""
    values = record.parts[0]
    if not isinstance(values, np.ndarray) or np.can_cast(values.dtype, dtype):
        return record, {}
    values, tables = values.reshape(record.n, -1), {}
    fragile = np.flatnonzero(_fragile(values, dtype)).tolist()
    coded = values.astype(float) if fragile else values
    for k in fragile:
        known = np.isfinite(values[:, k])
        tables[k], coded[known, k] = np.unique(values[known, k], return_inverse=True)
    return record._replace(parts=[coded]), tables


def decoded(values: np.ndarray, tables: dict[int, np.ndarray]) -> np.ndarray:
    """Values (..., p) of a `ranked` record, as the input had them."""
    values = values.astype(float) if tables else values
    for k, table in tables.items():
        values[..., k] = table.take(np.rint(values[..., k]).astype(np.int64), mode="clip")
    return values
