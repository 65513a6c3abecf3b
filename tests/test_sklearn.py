"""The estimator among scikit-learn's tools."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest
from cases import CHANGES, optional, series
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags

import dcdp_jax as dcdp
from dcdp_jax.sklearn import DCDP

pd, metrics = optional("pandas"), optional("skchange.metrics")


def test_its_parameters_are_the_keywords_of_detect():
    keywords = list(inspect.signature(dcdp.detect).parameters.values())[2:]
    assert DCDP().get_params() == {keyword.name: keyword.default for keyword in keywords}
    for check in "no_attributes_set_in_init", "parameters_default_constructible", "set_params":
        getattr(estimator_checks, f"check_{check}")("DCDP", DCDP())


def test_clone_set_params_and_a_pipeline():
    X, other = series("mean")[0], series("mean", 1, [50])[0]
    pipeline = make_pipeline(StandardScaler(), DCDP(dcdp.models.Mean()))
    with pytest.raises(NotFittedError):
        pipeline[-1].predict(X)
    assert pipeline.fit_predict(X, X[:, 0]).tolist() == CHANGES
    assert pickle.loads(pickle.dumps(pipeline)).predict(other).tolist() == [50]
    assert len(clone(pipeline).set_params(dcdp__n_changes=1).fit(X).predict(X)) == 1
    with pytest.raises(ValueError, match="expecting 3 features"):
        pipeline[-1].predict(X[:, :2])


def test_regression_keeps_y_only_for_the_same_rows():
    X, y = series("regression")
    pipeline = make_pipeline(StandardScaler(), DCDP()).fit(X, y)
    assert pipeline.predict(X).tolist() == pipeline.predict(-X, y=y).tolist() == CHANGES
    with pytest.raises(ValueError, match="Pass their y"):
        pipeline.predict(-X)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y)
    assert DCDP().fit(frame, "y").predict(-frame).tolist() == CHANGES


def test_the_fitted_rows_are_known_again_in_any_form():
    X, y = series("regression")
    fitted = DCDP().fit(X, y)
    for same in X.copy(), np.asfortranarray(X), X.astype("f"), X.tolist():
        assert fitted.predict(same).tolist() == CHANGES
    for other in X[::-1], X[1:], series("regression", 1)[0]:
        with pytest.raises(ValueError, match="Pass their y"):
            fitted.predict(other)
    wide = np.hstack([5 * X, np.random.default_rng(0).standard_normal((len(X), 600))])
    for solver in "full", "randomized":
        pipeline = make_pipeline(PCA(3, svd_solver=solver, random_state=0), DCDP()).fit(wide, y)
        assert pipeline.predict(wide).tolist() == CHANGES


def test_column_names_are_checked_before_the_search(monkeypatch):
    monkeypatch.setattr(dcdp.sklearn, "detect", None)
    with pytest.raises(TypeError, match="Feature names"):
        DCDP().fit(pd.DataFrame(series("mean")[0], columns=["a", "b", 7]))


def test_skchange_takes_it_for_a_detector():
    assert optional("skchange.detectors").is_change_detector(DCDP())
    assert get_tags(DCDP(missing="omit")).input_tags.allow_nan


def test_the_metrics_of_skchange_take_its_answers():
    X = series("mean")[0]
    assert metrics.changepoint_f1_score(CHANGES, DCDP().fit_predict(X)) == 1
    assert metrics.rand_index([], DCDP().fit_predict(series("mean", 0, [])[0]), len(X)) == 1


def test_it_is_imported_only_when_asked_for():
    code = "import sys, dcdp_jax as d; assert 'sklearn' not in sys.modules; d.sklearn.DCDP"
    subprocess.run([sys.executable, "-c", code], check=True)
