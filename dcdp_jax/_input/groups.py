"""The series in a batch: a list's items, a mapping's values, or the groups of a long frame."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .beside import Beside, names_in, split_off
from .containers import as_table, is_mapping, refuse_unreadable
from .frames import Frame, assemble, take_apart
from .labels import Labels, is_absent
from .source import is_name, read_tables
from .table import Table, refuse_name


class Batch(NamedTuple):
    """Series that are read only when their turn comes."""

    size: int
    keys: list[Any] | None  # None if they are known by their places
    members: Iterator[tuple[Any, ...]]  # X, y, covariates and weights

    def describe(self, members: list[int], most: int = 10) -> str:
        """What a message calls these series."""
        shown = [repr(k if self.keys is None else self.keys[k]) for k in sorted(members)[:most]]
        noun = "Series" if self.keys is None else "Group" + "s" * (len(members) > 1)
        more = f" and {len(members) - most} more" * (len(members) > most)
        return f"{noun} {', '.join(shown)}{more}"


def _as_list(batch: Any, name: str) -> list[Any]:
    if isinstance(batch, jax.core.Tracer):
        raise TypeError(f"{name} is being traced. Use jax.vmap of dcdp_jax.segment under jit.")
    refuse_unreadable(batch, name)
    if hasattr(batch, "columns") or hasattr(batch, "keys") or not hasattr(batch, "__iter__"):
        raise TypeError(
            f"{name} must be a list, an array or a dict of series; got {type(batch).__name__}. "
            'For one series use detect; for the groups of a frame pass by="column"; and for each '
            "of its columns, pass a dict of them."
        )
    return list(as_table(batch, name).values if isinstance(batch, jax.Array) else batch)


def _for_each(given: Any, role: str, keys: list[Any], by_key: bool) -> list[Any]:
    """Covariates or weights for each series, whether all share them or not."""
    if given is None or names_in(given) is not None or take_apart(given, role) is not None:
        return [given] * len(keys)
    if is_mapping(given):
        if lacking := [key for key in keys if key not in given.keys()]:
            raise ValueError(f"{role} has no key {lacking[0]!r}. Pass one entry for each series.")
        return [given[key] for key in keys]
    several = bool(np.iterable(given)) and len(given) and np.ndim(given[0]) > 0
    if several and not by_key and (len(given) == len(keys) or np.ndim(given[0]) > 1):
        if len(given) != len(keys):
            raise ValueError(
                f"Xs has {len(keys)} series and {role} has {len(given)}. Pass one each."
            )
        return list(given)
    return [given] * len(keys)


def _of_list(Xs: Any, ys: Any, **beside: Any) -> Batch:
    Xs = _as_list(Xs, "Xs")
    ys = [ys] * len(Xs) if ys is None or is_name(ys) else _as_list(ys, "ys")
    if len(ys) != len(Xs):
        raise ValueError(f"Xs has {len(Xs)} series and ys has {len(ys)}. Pass one y for each X.")
    more = (_for_each(given, role, list(range(len(Xs))), False) for role, given in beside.items())
    return Batch(len(Xs), None, zip(Xs, ys, *more, strict=True))


def _of_mapping(Xs: Any, ys: Any, **beside: Any) -> Batch:
    refuse_unreadable(Xs, "Xs")
    keys = list(Xs.keys())
    if ys is None or is_name(ys):
        ys = dict.fromkeys(keys, ys)
    if not is_mapping(ys):
        raise TypeError(
            "Xs is a mapping, so ys must be one with the same keys, or a column's name."
        )
    if strays := set(keys) ^ set(ys.keys()):
        raise ValueError(
            f"Only one of Xs and ys has the key {min(strays, key=repr)!r}. Pass one y for each X."
        )
    more = (_for_each(given, role, keys, True) for role, given in beside.items())
    members = ((Xs[key], ys[key], *rest) for key, *rest in zip(keys, *more, strict=True))
    return Batch(len(keys), keys, members)


def _pop_key(frame: Frame, by: Any) -> tuple[Frame, list[Any]]:
    """The frame without this column or level of its index, and the values that it had."""
    index = frame.index
    places = [] if index is None else [str(level) for level in index.names if level is not None]
    names = [key for key, _ in (*frame.columns, *frame.levels)]
    if names.count(str(by)) == 1:
        column = dict([*frame.columns, *frame.levels])[str(by)]
        columns, levels = (
            [pair for pair in pairs if pair[0] != str(by)]
            for pairs in (frame.columns, frame.levels)
        )
        rest = frame._replace(columns=columns, levels=tuple(levels))
        return rest, column.to_list()
    if str(by) in names or places.count(str(by)) != 1:
        refuse_name(by, names + places, "by", "the frame")
    level = next(level for level in index.names if str(level) == str(by))
    rest = frame._replace(index=index.droplevel(level) if index.nlevels > 1 else None)
    return rest, index.get_level_values(level).tolist()


def _members(values: list[Any], by: Any) -> tuple[list[Any], np.ndarray]:
    """The distinct values in the order in which they appear, and each row's place among them."""
    try:
        places = {value: place for place, value in enumerate(dict.fromkeys(values))}
    except TypeError as error:
        raise TypeError(f"The values of {by!r} cannot be keys ({error}). Make them text.") from None
    codes = np.fromiter(map(places.__getitem__, values), np.int64, len(values))
    for key, place in places.items():
        if any(map(is_absent, key if isinstance(key, tuple) else [key])):
            raise ValueError(
                f"Row {np.argmax(codes == place)} has no value for {by!r}, so it belongs to no "
                "group. Fill it in, or drop such rows."
            )
    return list(places), codes


def _of_frame(data: Any, y: Any, by: Any, covariates: Any, weights: Any) -> Batch:
    refuse_unreadable(data, "The frame")
    frame = take_apart(data, "The frame")
    if frame is None:
        raise TypeError(
            f"by needs a pandas, polars or pyarrow frame; got {type(data).__name__}. "
            "Leave it out for a list or a dict of series."
        )
    several, index = isinstance(by, list | tuple), frame.index
    if not (names := list(by) if several else [by]) or not all(map(is_name, names)):
        raise TypeError(f"by must be the name of a column, or a list of names; got {by!r:.60}.")
    columns = []
    for name in names:
        frame, values = _pop_key(frame, name)
        columns.append(values)
    inner = frame.index  # without the levels that name the groups
    keys, codes = _members(list(zip(*columns, strict=True)) if several else columns[0], by)
    frame, covariates, weights = split_off(frame._replace(index=index), covariates, weights)
    beside = Beside.read(covariates, weights, frame.n, index)
    frame = frame._replace(index=inner)
    parts = read_tables(assemble(frame, "the frame")._replace(row_index=index), y)
    labels = parts[0].labels
    labels = Labels(np.arange(frame.n), counts=True) if labels is None else labels
    if labels.values.dtype.kind in "iu" and labels.name is None:
        labels = Labels(labels.values, counts=True)

    def group(rows: np.ndarray) -> tuple[Any, ...]:
        X, *y = (Table(whole[rows], part.names) for whole, part in zip(wholes, parts, strict=True))
        return X._replace(labels=labels[rows]), y[0] if y else None, *beside.at(rows)

    wholes = [part.values[:] for part in parts]
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))[:-1]
    return Batch(len(keys), keys, map(group, rows))


def read_batch(Xs: Any, ys: Any, by: Any, covariates: Any, weights: Any) -> Batch:
    """The series that `detect_many` was given."""
    if by is not None:
        return _of_frame(Xs, ys, by, covariates, weights)
    return (_of_mapping if is_mapping(Xs) else _of_list)(
        Xs, ys, covariates=covariates, weights=weights
    )
