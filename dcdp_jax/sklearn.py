"""DCDP as a scikit-learn estimator. No other module needs scikit-learn."""

import copy
import dataclasses
import types
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._calls.detect import detect
from ._covariates.known import evenly
from ._input.options import named_model
from ._input.reading import is_name, read
from ._input.record import Record
from ._report.result import Result
from .models import Model, Trend

__all__ = ["DCDP"]

_COMPARED = 256  # rows, by which the fitted predictors are known again
# Of a column's deviation. `transform` and `fit_transform` of a randomised PCA differ by a tenth.
_TOLERANCE = 0.2


@dataclasses.dataclass
class _Tags(Tags):
    """With the two fields by which skchange tells its kinds of estimator apart."""

    change_detector_tags: Any = None
    interval_scorer_tags: Any = None


def _some_rows(record: Record) -> np.ndarray:
    rows = evenly(record.n, _COMPARED).tolist()
    return np.nan_to_num(np.vstack([record.slices(k, k + 1)[0] for k in rows]).astype(float))


class DCDP(BaseEstimator):
    """`dcdp_jax.detect` with its keywords as parameters, and skchange's form of change points.

    A model that takes no y ignores it, as unsupervised estimators do.

    Attributes:
        change_points_: those of the data given to `fit`.
        result_: their whole `Result`.

    >>> from dcdp_jax.sklearn import DCDP
    >>> DCDP(model="mean").fit_predict([[0]] * 10 + [[5]] * 10).tolist()
    [10]
    """

    def __init__(
        self,
        model: str | Model | None = None,
        *,
        covariates: Any = None,
        seasons: Any = None,
        weights: Any = None,
        n_changes: int | None = None,
        penalty: str | float = "auto",
        false_alarm: float = 0.05,
        min_size: int | None = None,
        grid_size: int | None = None,
        robust: bool = True,
        missing: str = "raise",
        memory_budget: int | None = None,
        mesh: Any = None,
        progress: bool = True,
    ) -> None:
        self.model = model
        self.covariates = covariates
        self.seasons = seasons
        self.weights = weights
        self.n_changes = n_changes
        self.penalty = penalty
        self.false_alarm = false_alarm
        self.min_size = min_size
        self.grid_size = grid_size
        self.robust = robust
        self.missing = missing
        self.memory_budget = memory_budget
        self.mesh = mesh
        self.progress = progress

    def _detect(self, X: Any, y: Any) -> Result:
        options = self.get_params(deep=False)
        ignores_y = options["model"] is not None and not named_model(options["model"]).needs_y
        return detect(X, None if ignores_y else y, **options)

    def __sklearn_tags__(self) -> Tags:
        usual = super().__sklearn_tags__()
        tags = _Tags(**{f.name: getattr(usual, f.name) for f in dataclasses.fields(usual)})
        tags.input_tags.one_d_array, tags.input_tags.allow_nan = True, self.missing == "omit"
        tags.change_detector_tags = types.SimpleNamespace(
            linear_trend_segment=self.model == "trend" or isinstance(self.model, Trend),
            calibration_strategy="detection_count",
        )
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the changes in X, or in the regression of y on X. y may name a column of X."""
        validate_data(self, X, skip_check_array=True)
        self.result_ = self._detect(X, y)
        self.change_points_ = self.result_.change_points
        self._y, self._seen = y if is_name(y) else None, None
        if self.result_.model.needs_y and y is not None and not is_name(y):
            record = read(X, y, self.result_.model, self.covariates, self.weights)
            self._y = record.y_name if record.y_in_X else copy.deepcopy(y)
            self._seen = None if record.y_in_X else _some_rows(record)
        return self

    def _are_fitted(self, X: Any, before: np.ndarray) -> bool:
        """Whether these are the predictors that `fit` was given, but for rounding."""
        try:
            record = read(X, self._y, self.result_.model, self.covariates, self.weights)
        except ValueError:  # y does not go with them
            return False
        if (now := _some_rows(record)).shape != before.shape:
            return False
        slack = _TOLERANCE * before.std(axis=0) + 1e-6 * np.abs(before.mean(axis=0))
        return bool(np.all(np.sqrt(np.mean((now - before) ** 2, axis=0)) <= slack))

    def predict(self, X: Any, y: Any = None) -> np.ndarray:
        """The change points of X: for each new segment, the index of its first row.

        Only y carries over from `fit`: it may be left out if it was a name, or X is the same.
        """
        check_is_fitted(self, "result_")
        validate_data(self, X, reset=False, skip_check_array=True)
        if y is None and self._seen is not None and not self._are_fitted(X, self._seen):
            raise ValueError("These are not the rows that were fitted. Pass their y as well.")
        return self._detect(X, self._y if y is None else y).change_points.copy()

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """`fit`, and return the change points."""
        return self.fit(X, y).change_points_.copy()
