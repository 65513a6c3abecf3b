"""Which rows the host can use. Under a trace, the status says the same."""

from typing import Any

import numpy as np

from ..models import Model
from .record import Record


def check_response(
    record: Record, model: Model, y: np.ndarray, usable: Any = None, start: int = 0
) -> None:
    """Raise unless the model accepts all usable values of y, whose rows count from `start`."""
    for k in np.flatnonzero(~model._accepts(y) & np.isfinite(y) & (usable is None or usable)):
        raise ValueError(
            f"The {type(model).__name__} model needs y {model._response}, and "
            f"{record.row_name(start + k)} has {y[k]:g}. Recode y, or choose another model."
        )


def usable_rows(record: Record, omits: bool) -> np.ndarray | None:
    """Which rows have weight and covariates; None if all do. NaN raises unless it `omits`."""
    usable, weights, values = None, record.weights, record.covariates
    if weights is not None:
        for k in np.flatnonzero(~((weights >= 0) & (weights < np.inf))):
            kind = (
                "negative" if weights[k] < 0 else "infinite" if weights[k] > 0 else "missing (NaN)"
            )
            raise ValueError(
                f"weights must be finite numbers of 0 or more, and that of {record.row_name(k)} is "
                f"{kind}. Correct it, or set it to 0 to leave the row out."
            )
        if not weights.any():
            raise ValueError(
                "All weights are 0, which leaves no rows. Give some a positive weight."
            )
        usable = None if weights.all() else weights > 0
    if values is None or np.isfinite(values.sum()):
        return usable
    usable = np.ones(record.n, bool) if usable is None else usable
    if (bad := usable[:, None] & (np.isinf(values) if omits else ~np.isfinite(values))).any():
        record.refuse(values, bad, owner="covariates")
    return usable & ~np.isnan(values).any(axis=1)


def kept_rows(record: Record, model: Model, omits: bool, usable: Any) -> tuple[Any, bool, Any]:
    """The `usable` rows to keep, whether they hold NaN, and each column's first number."""
    if not omits:
        return None if usable is None else np.flatnonzero(usable), False, None
    some, only, first = record.gaps(True, usable)
    dropped = (only if model._skips_cells else some) | (usable is not None and ~usable)
    if dropped.all():
        names = [f"Column {name!r}" for name in record.names or range(record.p)] + ["y"]
        for k in np.flatnonzero(np.isnan(first)):
            raise ValueError(f"{names[k]} has only missing values, so no row is left. Drop it.")
        raise ValueError("Every row has a missing value. Drop the emptiest columns, or fill them.")
    return np.flatnonzero(~dropped) if dropped.any() else None, bool((some & ~dropped).any()), first
