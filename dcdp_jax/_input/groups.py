"""The series in a batch: a list's items, a mapping's values, or the groups of a long frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..models import Model
from .containers import is_mapping, refuse_unreadable
from .frames import is_frame
from .labels import Labels
from .order import blank_rows
from .reading import gathered, is_name, names_in, read, recorded, without_y
from .record import Record
from .resident import on_one_device


class Batch(NamedTuple):
    """Series that are read only when their turn comes."""

    size: int
    keys: list[Any] | None  # None if they are known by their places
    read: Callable[[int], Record]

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
    return list(on_one_device(batch))


def _for_each(given: Any, role: str, size: int, keys: list[Any] | None) -> list[Any]:
    """ys, covariates or weights for each series. All may share names, or the last two values."""
    if given is None or (is_name(given) if role == "ys" else names_in(given) is not None):
        return [given] * size
    if is_mapping(given) and not is_frame(given):
        own, theirs = list(range(size)) if keys is None else keys, set(given.keys())
        if strays := set(own) ^ theirs if role == "ys" else set(own) - theirs:
            raise ValueError(
                f"Only one of Xs and {role} has the key {min(strays, key=repr)!r}. Pass one entry "
                "for each series."
            )
        return [given[key] for key in own]
    if role != "ys":
        listed = keys is None and not is_frame(given) and bool(np.iterable(given)) and len(given)
        if not listed or np.ndim(given[0]) < (1 if len(given) == size else 2):
            return [given] * size
    if keys is not None:
        raise TypeError(
            "Xs is a mapping, so ys must be one with the same keys, or a column's name."
        )
    if len(each := _as_list(given, role)) != size:
        raise ValueError(f"Xs has {size} series and {role} has {len(each)}. Pass one each.")
    return each


def _of_frame(frame: Any, given: dict[str, Any], by: Any, model: Model) -> Batch:
    if not is_frame(frame):
        raise TypeError(
            f"by needs a pandas, polars or pyarrow frame; got {type(frame).__name__}. "
            "Leave it out for a list or a dict of series."
        )
    several = isinstance(by, list | tuple)
    if not (names := list(by) if several else [by]) or not all(map(is_name, names)):
        raise TypeError(f"by must be the name of a column, or a list of names; got {by!r:.60}.")
    parts = without_y(gathered(frame, given, names))
    keyless = np.flatnonzero(np.isnan(parts["by"].values).any(axis=1))
    if (strays := np.setdiff1d(keyless, blank_rows(list(parts.values()), keyless))).size:
        raise ValueError(
            f"Row {strays[0]} has no value for {by!r}, so it belongs to no group. Fill it in, or "
            "drop such rows."
        )
    (codes, *_, levels), X = parts.pop("by"), parts["X"]
    if X.labels is None:
        parts["X"] = X._replace(labels=Labels(np.arange(len(codes))))
    elif X.labels.name is None and X.labels.values.dtype.kind in "iu":
        parts["X"] = X._replace(labels=Labels(X.labels.values))
    parts = {role: part._replace(values=part.values[:]) for role, part in parts.items()}
    rows = np.lexsort(codes.T)
    rows = rows[~np.isin(rows, keyless)]
    starts = np.flatnonzero(np.diff(codes[rows], axis=0, prepend=-1).any(axis=1))
    groups = sorted(np.split(rows, starts)[1:], key=lambda own: own[0])
    keys = [tuple(levels[k][int(a)] for k, a in enumerate(codes[own[0]])) for own in groups]

    def group(k: int) -> Record:
        return recorded({role: part.at(groups[k]) for role, part in parts.items()}, model)

    return Batch(len(keys), keys if several else [key for (key,) in keys], group)


def read_batch(Xs: Any, ys: Any, model: Model, by: Any, covariates: Any, weights: Any) -> Batch:
    """The series that `detect_many` was given."""
    refuse_unreadable(Xs, "Xs")
    if by is not None:
        return _of_frame(Xs, {"y": ys, "covariates": covariates, "weights": weights}, by, model)
    keys = list(Xs.keys()) if is_mapping(Xs) else None
    Xs = _as_list(Xs, "Xs") if keys is None else Xs
    given = {"ys": ys, "covariates": covariates, "weights": weights}
    ys, *beside = (_for_each(value, role, len(Xs), keys) for role, value in given.items())

    def member(k: int) -> Record:
        return read(Xs[k if keys is None else keys[k]], ys[k], model, *(own[k] for own in beside))

    return Batch(len(Xs), keys, member)
