"""Other libraries, each as a function from a model name, X and y to a list of change points."""

import numpy as np


def skchange(model, X, y):
    """Seeded binary segmentation at its default penalty, with ESAC for the mean."""
    from skchange import interval_scorers
    from skchange.detectors import SeededBinarySegmentation

    if model == "mean":
        score = interval_scorers.ESACScore()
    elif model == "precision":
        score = interval_scorers.MultivariateGaussianScore()
    else:
        cost = interval_scorers.LinearRegressionCost(response_col=0)
        score, X = interval_scorers.CostChangeScore(cost), np.column_stack([y, X])
    return SeededBinarySegmentation(change_score=score).fit_predict(X)


def fastcpd(model, X, y):
    """Its defaults for the mean, the lasso and the variance."""
    import fastcpd

    if model == "regression":
        return fastcpd.detect_lasso(np.column_stack([y, X]), cp_only=True).cp_set
    detect = fastcpd.detect_mean if model == "mean" else fastcpd.detect_variance
    return detect(X, cp_only=True).cp_set


def changeforest(model, X, y):
    """Its default random forest, on y beside X for regression."""
    from changeforest import changeforest

    return changeforest(X if y is None else np.column_stack([y, X])).split_points()


def rustures(model, X, y):
    """Binary segmentation over every row, given the noise level and a penalty that suits it."""
    from rustures import Binseg

    return Binseg(model="l2", jump=1).fit(X).predict(pen=3 * X.shape[1] * np.log(len(X)))[:-1]


def pelt(model, X, y, jump=1):
    """rustures' PELT over every row, given the noise level and a penalty of 2 log n."""
    from rustures import Pelt

    return Pelt(model="l2", jump=jump, min_size=2).fit(X).predict(pen=2 * np.log(len(X)))[:-1]


def pelt_on_every_fifth_row(model, X, y):
    """The same at its default `jump`, which rounds each change to a multiple of 5."""
    return pelt(model, X, y, jump=5)


def ruptures_rs(model, X, y):
    """Binary segmentation over every row with the normal cost, and the BIC penalty."""
    from ruptures_rs import Binseg

    n, p = X.shape
    search = Binseg(model="normal", jump=1, min_size=2 * p).fit(X)
    return search.predict(pen=p * (p + 3) / 2 * np.log(n))[:-1]
