"""Each part of the noise layer against a slow twin: plain NumPy, SciPy or a simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks.series.kinds import autoregressive
from dcdp_jax._noise import (
    adaptive_test,
    dependence,
    factors,
    guard,
    law,
    levels,
    local_scale,
    null,
    pairs,
    scale,
    signs,
    slopes,
    whitening,
)
from dcdp_jax._solvers import arrays, logdet
from dcdp_jax._solvers.columns import Real
from dcdp_jax._solvers.loops import tracing
from dcdp_jax._solvers.series import Sample


def sample_of(X):
    return Sample(jnp.float32(X), jnp.arange(len(X), dtype=jnp.int32), jnp.int32(len(X)))


def view_of(X, holder=0):
    rows = jnp.arange(len(X), dtype=jnp.int32)
    return dependence.View(jnp.float32(X), jnp.ones((len(X), 1)), rows, 1, 0 * rows + holder)


def white_null(terms, dof=1e9):
    return null.gaussian_null(null.Gain(terms, jnp.float32(0), terms), jnp.float32(dof))


@jax.jit
def law_of(X):
    n, p = X.shape
    given = null.Gain(p, jnp.float32(0), p), law.Terms(floor=law.SILENCE), X.var(axis=0)
    return law.guarded_law([view_of(X - X.mean(axis=0))], n, *given, *jnp.int32([n, 0]), True)


@pytest.mark.parametrize("t", [0.0, 0.7, 2.0])
def test_the_moments_of_a_thresholded_square_equal_integrals(t):
    first, second = (
        2 * integrate.quad(lambda z, k=k: (z * z - t * t) ** k * stats.norm.pdf(z), t, 12)[0]
        for k in (1, 2)
    )
    for given in t, jnp.float32(t):
        np.testing.assert_allclose(
            null.excess_moments(given), [first, (second - first**2) / 2], 1e-4
        )


@pytest.mark.parametrize("terms", [1, 10, 1000])
def test_the_null_quantile_bounds_that_of_a_chi_squared_law(terms):
    odds = np.float32([3, 6, 12])
    rarity = -stats.chi2.logsf(white_null(terms).quantile(odds), terms)
    assert np.all((odds < rarity) & (rarity < 2 * odds + 1))
    estimated = white_null(terms, dof=30)
    np.testing.assert_allclose(estimated.odds(estimated.quantile(odds)), odds, 1e-3)


@pytest.mark.parametrize("p", [5, 200])
def test_the_odds_of_the_three_tests_are_those_of_a_scan_over_splits(p):
    sums = np.random.default_rng(p).standard_normal((2000, 50, p), np.float32).cumsum(axis=1)
    share = np.arange(1, 50, dtype=np.float32)[:, None] / 50
    squares = (sums[:, :-1] - share * sums[:, -1:]) ** 2 / (50 * share * (1 - share))
    odds = jax.jit(adaptive_test.three_odds)(white_null(p), squares).max(axis=1)
    rates = np.mean(odds > 3, axis=0) * np.exp(3)
    assert np.all(rates < 4) and rates.max() > 1  # of 49 splits, `Calibration` pays for about 4


@pytest.mark.parametrize("p", [1, 7, 200])
def test_the_monitors_quick_odds_are_the_best_of_the_three_for_a_known_noise_level(p):
    rng = np.random.default_rng(p)
    shifts = rng.uniform(0, 4, (300, 1)) * (rng.random((300, p)) < rng.random((300, 1)) ** 4)
    squares = np.float32(rng.standard_normal((300, p)) + shifts) ** 2
    charge = rng.random(300, np.float32)
    known = white_null(p)._replace(dof=np.float32(np.inf), inflation=np.float32(1.1))
    quick = jax.jit(adaptive_test.normal_odds)(known, squares, charge)
    exact = jax.jit(lambda law: adaptive_test.three_odds(law, squares, charge).max(axis=1))
    np.testing.assert_allclose(quick, exact(known), 1e-4, 1e-4)
    assert np.all(np.maximum(quick, 1e-4) >= exact(known._replace(dof=np.float32(100))))


def test_tamed_squares_are_about_as_rare_as_students():
    t, dof = np.array([2.0, 3.0, 4.5]), 30
    exact = stats.norm.isf(stats.t.sf(t, dof)) ** 2
    np.testing.assert_allclose(adaptive_test.tame(jnp.float32(t**2), dof), exact, 0.06)


@pytest.mark.parametrize("rho", [0, 0.3, 0.7])
def test_the_long_run_variance_is_that_of_the_autoregression(rho):
    found = law_of(np.float32(autoregressive(np.random.default_rng(0), rho, 4096, 8)))
    np.testing.assert_allclose(found.variance, (1 - rho) ** -2, 0.15)
    assert not found.drifting.any()


def test_a_walk_and_a_cycle_are_flagged_in_their_own_columns():
    X = np.random.default_rng(0).standard_normal((4096, 8))
    X[:, 2], X[:, 5] = X[:, 2].cumsum(), X[:, 5] + 2 * np.sin(np.arange(4096) / 10)
    assert np.flatnonzero(law_of(np.float32(X)).drifting).tolist() == [2, 5]


def test_the_null_of_correlated_columns_has_their_eigenvalues():
    correlation = 0.6 * np.eye(8) + 0.4
    X = np.random.default_rng(0).multivariate_normal(np.zeros(8), correlation, 4096)
    found, exact = law_of(np.float32(X)).null, np.linalg.eigvalsh(correlation)
    assert found.top == pytest.approx(exact[-1], rel=0.1)
    assert found.overlap == pytest.approx(exact @ exact - 8, rel=0.2)


def test_the_charge_for_skew_follows_simulated_means():
    rng, n, m = np.random.default_rng(0), 2048, 64
    x = np.float32(rng.exponential(size=(2**16, 1)) - 1)
    one, zero = jnp.ones(1), jnp.float32(0)
    moments = null.Moments.of(x, len(x) * one)
    tails = null.heavy_tails(moments, one, zero, zero, jnp.int32(n), 0, False, Real(1))
    z = np.sqrt(2 * np.log(4 * n))
    exact = (stats.gamma.isf(stats.norm.sf(z), m) - m) ** 2 / m - z**2
    assert tails[0] / np.sqrt(m) + tails[1] / m == pytest.approx(exact, rel=0.15)


def test_the_charge_for_kurtosis_is_twice_what_it_adds_to_simulated_gains():
    rng, m, p, t = np.random.default_rng(0), 8, 200, jnp.float32(1.7)
    X = np.float32(rng.laplace(size=(2**14, p)) / np.sqrt(2))
    gaussian = null.gaussian_null(null.Gain(p, t, p), jnp.float32(len(X)))
    found = null.summed_tails(gaussian, null.Moments.of(X, jnp.full(p, len(X))), t, Real(p))
    gains = np.maximum(X.reshape(-1, m, p).sum(axis=1) ** 2 / m - t**2, 0).sum(axis=1)
    assert found.tails[1] / m / 2 == pytest.approx(float(gains.mean() - gaussian.mean), rel=0.3)


def test_weighted_counts_make_no_row_seem_loud():
    X = np.random.default_rng(0).standard_normal((256, 5000), np.float32)
    form = None, jnp.float32(2), jnp.float32(0), jnp.int32(256), 0, False, Real(5000)
    plain, weighted = (null.Moments.of(X, jnp.full(5000, count)) for count in (256.0, 260.0))
    assert null.heavy_tails(weighted, *form)[0] <= null.heavy_tails(plain, *form)[0] + 1


@pytest.mark.parametrize("wild", [0, 0.1])
def test_the_size_of_the_noise_ignores_steps_and_wild_rows(wild):
    rng, sizes = np.random.default_rng(0), np.array([1e-3, 1, 1e3])
    X = rng.standard_normal((4096, 3)) + 50 * (np.arange(4096) // 500 % 2)[:, None]
    X += 1000 * rng.standard_normal(X.shape) * (rng.random(X.shape) < wild)
    sample = sample_of(X * sizes)
    found = jax.jit(scale.step_size)(sample, sample.rows)
    np.testing.assert_allclose(found.usual, sizes, 0.25 if wild else 0.05)
    np.testing.assert_allclose(found.wild, wild, atol=0.02)


def test_center_and_scale_equal_the_plain_ones_on_gaussian_rows():
    X = np.random.default_rng(0).normal([5, -1e4], [0.01, 30], (1024, 2))
    center, unit = jax.jit(scale.locate)(sample_of(X))
    np.testing.assert_allclose((center - X.mean(axis=0)) / X.std(axis=0), 0, atol=1e-3)
    np.testing.assert_allclose(unit, X.std(axis=0), 1e-3)


def test_pooled_levels_equal_the_means_on_either_side_of_a_border():
    measured = np.random.default_rng(0).chisquare(8, (64, 1)) / 8 * np.repeat([1, 100], 32)[:, None]
    ones = jnp.ones((64, 1))
    found = jax.jit(lambda a: levels.pool(a, ones, ones, Real(1)))(np.float32(measured))[0]
    exact = np.repeat([measured[:32].mean(), measured[32:].mean()], 32)
    np.testing.assert_allclose(found[:, 0], exact, 0.2)


def test_clipping_equals_a_plain_loop():
    x, index = np.float32(np.random.default_rng(0).normal(0, 6, (16, 1))), jnp.arange(16)
    low, high, reach, slack = [-1, 0], [1, 3], [2, 1], np.arange(16) % 3 / 2
    bounds = guard.Bounds(*jnp.float32([low, high, reach])[..., None], jnp.float32(slack))
    exact, sizes = [], []
    for t, value in enumerate(x[:, 0]):
        k = t // 8
        past = max(value - high[k], low[k] - value) - slack[t]
        over = max(past - reach[k], 0)
        exact.append(value - np.sign(value - low[k]) * (over + min(over, reach[k])))
        sizes.append(max(past, 0) / reach[k])
    np.testing.assert_allclose(bounds.clip(x, index, 8)[:, 0], exact, atol=1e-5)
    np.testing.assert_allclose(bounds.wildness(x, index, 8), sizes, atol=1e-5)


@tracing()
def test_common_factors_span_the_leading_eigenvectors():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1024, 2)) * [2, 1] @ rng.standard_normal((2, 24))
    sample = sample_of(X + rng.standard_normal(X.shape))
    found = jax.jit(lambda s: factors.common_factors(s, s.rows, 1.0, Real(24)))(sample)
    leading = np.linalg.eigh(np.cov(np.diff(sample.rows, axis=0).T))[1][:, -2:]
    assert np.count_nonzero(found.damping) == 2
    np.testing.assert_allclose(np.linalg.svd(found.directions[:2] @ leading)[1], 1, atol=0.01)
    np.testing.assert_allclose(found.undo(found.damp(sample.rows)), sample.rows, atol=1e-4)


def test_whitened_rows_are_uncorrelated_and_the_same_in_any_order():
    rng = np.random.default_rng(0)
    X = autoregressive(rng, 0.3, 1024, 5) @ (np.eye(5) + rng.random((5, 5))) + 100

    @jax.jit
    def whitened(sample):
        center, unit, matrix, inverse, _ = whitening.whitening(sample, 5)
        return (sample.rows - center) / unit @ matrix.T, matrix @ inverse

    rows, identity = whitened(sample_of(X))
    np.testing.assert_allclose([rows.T @ rows / len(X), identity], [np.eye(5)] * 2, atol=2e-3)
    np.testing.assert_allclose(whitened(sample_of(X[:, ::-1]))[0], rows, atol=1e-3)


def test_a_pair_whose_correlation_moves_stands_out():
    X = np.random.default_rng(0).standard_normal((1024, 12))
    X[512:, 7] += X[512:, 3]
    exact = np.arctanh(np.corrcoef(X.T) * (1 - np.eye(12)))
    np.testing.assert_allclose(pairs.fisher(jnp.float32(np.cov(X.T))), exact, atol=1e-5)
    odds = np.triu(jax.jit(pairs.unsteady_pairs)(sample_of(X), np.float32(X)))
    assert np.argwhere(odds > 15).tolist() == [[3, 7]]


def test_the_slopes_of_half_segments_equal_plain_sums():
    x, bounds = np.random.default_rng(0).standard_normal((128, 1)), [0, 40, 102, 128]
    padded = jnp.int32([*bounds, 128])
    sizes, pulls = jax.jit(signs._half_segments)(view_of(x), padded, jnp.int32(2))
    for k, (start, stop) in enumerate(zip(bounds, bounds[1:], strict=False)):
        for half, rows in enumerate(np.split(np.arange(start, stop), 2)):
            along = (rows + 0.5 - start) / (stop - start)
            ramps = np.array([along, 2 * along - half]) - 0.5
            np.testing.assert_allclose(sizes[k, :, half, 0], np.sum(ramps**2, axis=1), 1e-4)
            np.testing.assert_allclose(pulls[k, :, half], ramps @ x[rows], atol=1e-4)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_track_of_slopes_bends_where_the_series_does(direction):
    t = np.arange(128)
    x = jnp.float32(2 * t + 30 * np.maximum(t - 53, 0))[:, None]
    times, layout = jnp.float32(direction * t), local_scale.Layout(128, 8, 128, 8)

    @jax.jit
    def left(n):
        streams = (lambda k, a=a: a[jnp.minimum(k, n - 1)] for a in (x, times))
        usual, track = slopes.slope_track(*streams, n, layout)
        return x - usual * times[:, None] - track.at(jnp.arange(128) // 8, times)

    assert np.ptp(left(jnp.int32(128))) < 0.01


def test_short_autocorrelated_columns_do_not_pass_for_correlated():
    def excess(X):
        return null.correlation(jnp.float32(X - X.mean(axis=0)), jnp.float32(X.shape[1]), 1.0)

    rng = np.random.default_rng(0)
    X = autoregressive(rng, 0.7, 50, 1000)
    assert excess(X) == 0 and excess(X + autoregressive(rng, 0.7, 50, 1)) > 0


def test_the_noisiest_product_equals_an_eigenvalue():
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.laplace(size=4000) ** 3, rng.standard_normal((4000, 3))])
    rows = rows @ np.linalg.qr(rng.standard_normal((4, 4)))[0]
    rows = rows @ np.linalg.inv(np.linalg.cholesky(rows.T @ rows / 4000)).T
    products = (rows[:, :, None] * rows[:, None]).reshape(4000, -1)
    exact = np.linalg.eigvalsh(np.cov(products.T, bias=True))[-1] / 2
    ours = jax.jit(null.noisiest_product)(jnp.float32(rows), jnp.ones(4000))
    assert ours == pytest.approx(1 + 2 * (exact - (1 + 0.05) ** 2), rel=1e-3)


def test_the_allan_variance_equals_plain_loops():
    x, n = np.random.default_rng(0).standard_normal((128, 2)).cumsum(axis=0), 100
    inside = (np.arange(128) < n)[:, None]
    rows = jnp.arange(128)
    view = dependence.View(jnp.float32(x * inside), jnp.float32(inside), rows, 1, rows // 55)
    ours = dependence.spectrum([view], jnp.int32(n), jnp.ones(2), 128)
    for b, variance, inner in zip(ours.scales, ours.variance, ours.inner()[0], strict=True):
        squares = b / 2 * np.diff(x[: n // b * b].reshape(-1, b, 2).mean(axis=1), axis=0) ** 2
        np.testing.assert_allclose(variance, squares.mean(axis=0), 1e-3)
        within = [not k * b < 55 < (k + 2) * b for k in range(len(squares))]
        np.testing.assert_allclose(inner, squares[within].mean(axis=0), 1e-3)


@pytest.mark.parametrize("rho", [-0.6, 0.3, 0.9])
def test_the_template_of_an_autoregression_equals_its_covariances(rho):
    for b in (1, 2, 8):
        weights, lags = np.repeat([1, -1], b), np.arange(2 * b)
        exact = weights @ rho ** np.abs(lags - lags[:, None]) @ weights / (2 * b)
        assert dependence._autoregression(rho, np.array(b)) == pytest.approx(exact)


@pytest.mark.parametrize("power", [6, 17, 23, 29])
def test_the_templates_are_finite_at_every_allowed_length(power):
    n, scales = jnp.float32(0.9 * 2**power), tuple(2**k for k in range(power - 2))
    for m in n, jnp.float32(2):
        rivals = jax.jit(dependence._rivals, static_argnums=(0, 1, 4))(
            scales, 2**power, n, m, False
        )
        assert all(np.isfinite(np.log(positive)).all() for positive in rivals[:4])


@pytest.mark.parametrize("run", [3, 5, 8])
def test_sustained_runs_equal_plain_loops(run):
    x = np.random.default_rng(run).exponential(size=60).astype(np.float32)
    triples = np.r_[0, np.min([x[:-2], x[1:-1], x[2:]], axis=0), 0].astype(np.float32)
    starts = range(len(x) - run + 1)
    exact = [max(x[s : s + run].min() for s in starts if s <= t < s + run) for t in range(len(x))]
    np.testing.assert_array_equal(
        jax.jit(local_scale._opening, static_argnums=2)(triples, run, 8), exact
    )


@pytest.mark.parametrize(("rows", "rank", "means"), [(12, 8, 0), (40, 20, 1), (100_000, 5, 0)])
def test_the_bias_of_a_log_determinant_equals_a_sum_of_digammas(rows, rank, means):
    exact = rows * np.sum(special.digamma((rows - means - np.arange(rank)) / 2) - np.log(rows / 2))
    ours = logdet.wishart_bias(jnp.float32(rows), jnp.float32(rank), rank + 3, means)
    assert ours == pytest.approx(exact, rel=2e-3)


def test_the_rough_logarithm():
    x = np.geomspace(1e-30, 1e30, 5001).astype(np.float32)
    np.testing.assert_allclose(arrays.rough_log(jnp.array(x)), np.log(x, dtype=float), atol=0.031)
