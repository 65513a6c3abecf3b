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
    search = Binseg(model="normal", jump=1, min_size=max(2 * p, 10)).fit(X)
    return search.predict(pen=p * (p + 3) / 2 * np.log(n))[:-1]


def fastcpd_mean_variance(model, X, y):
    """Its defaults for the mean and the covariance together."""
    import fastcpd

    return fastcpd.detect_mean_variance(X, cp_only=True).cp_set


def fastcpd_var(model, X, y, order=1):
    """Its defaults for an autoregression of this order."""
    import fastcpd

    if X.shape[1] == 1:
        return fastcpd.detect_ar(X[:, 0], order=order, cp_only=True).cp_set
    return fastcpd.detect_var(X, order=order, cp_only=True).cp_set


def fastcpd_ten_lags(model, X, y):
    """The same with ten lags."""
    return fastcpd_var(model, X, y, order=10)


def skchange_gaussian(model, X, y):
    """Seeded binary segmentation at its default penalty, with the Gaussian likelihood ratio."""
    return skchange("precision", X, y)


def skchange_trend(model, X, y, seasons=None):
    """The same with a line in each segment. It is given the noise level, which is 1."""
    from skchange.detectors import SeededBinarySegmentation
    from skchange.interval_scorers import CostChangeScore, LinearTrendCost

    if seasons:  # it has none, so gets each phase's mean
        cycles = X.reshape(-1, seasons, X.shape[1])
        X = (cycles - cycles.mean(axis=0)).reshape(X.shape)
    return SeededBinarySegmentation(change_score=CostChangeScore(LinearTrendCost())).fit_predict(X)


def skchange_bends(model, X, y):
    """The same with lines that must meet."""
    from skchange.detectors import SeededBinarySegmentation
    from skchange.interval_scorers import ContinuousLinearTrendScore

    return SeededBinarySegmentation(change_score=ContinuousLinearTrendScore()).fit_predict(X)
