"""DCDP as a scikit-learn estimator. No other module needs scikit-learn."""

from typing import Any, Self

import joblib
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from ._calls.detect import detect
from ._input.options import named_model
from ._input.source import is_name
from ._report.result import Result
from .models import Model

__all__ = ["DCDP"]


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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the changes in X, or in the regression of y on X. y may name a column of X."""
        self.result_ = self._detect(X, y)
        validate_data(self, X, skip_check_array=True)
        self.change_points_ = self.result_.change_points
        self._response = y if is_name(y) else None
        given = self.result_.model.needs_y and y is not None and not is_name(y)
        self._predictors = joblib.hash(X) if given else None
        return self

    def predict(self, X: Any, y: Any = None) -> np.ndarray:
        """The change points of X: for each new segment, the index of its first row.

        Only y carries over from `fit`: it may be left out if it was a name, or X is the same.
        """
        check_is_fitted(self)
        validate_data(self, X, reset=False, skip_check_array=True)
        if y is None and self._predictors is not None:
            if joblib.hash(X) != self._predictors:
                raise ValueError("These are not the rows that were fitted. Pass their y as well.")
            return self.change_points_.copy()
        return self._detect(X, self._response if y is None else y).change_points.copy()

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """`fit`, and return the change points."""
        return self.fit(X, y).change_points_.copy()
