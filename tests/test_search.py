"""Changes of any sparsity, length and number, and the parts of the search that find them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHANGES, CORE, N, P, changes, listed, series, slow_after_first
from scipy.stats import binom

import dcdp_jax as dcdp
from benchmarks.accuracy import power
from benchmarks.accuracy.scenarios import answer, draw, is_right
from benchmarks.common import data
from benchmarks.series.kinds import KINDS, autoregressive
from dcdp_jax._calls import compile_cache
from dcdp_jax._search.mosum import mosum_candidates
from dcdp_jax._search.plan import make_plan
from dcdp_jax._search.scans import Scan, Window, scan_windows
from dcdp_jax._search.summary import summarise
from dcdp_jax._search.windows import Windows
from dcdp_jax._solvers import points
from dcdp_jax._solvers.loops import tracing
from dcdp_jax._solvers.series import in_memory
from dcdp_jax.models._engine import Mode

T = np.arange(N)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if kind.part == "search"])
def test_each_kind_of_search(name):
    """It fails a kind that falls short of its target by more than chance would at 5%."""
    kind = KINDS[name]
    trials = 40 // kind.cost
    right = sum(is_right(draw(name, seed)) for seed in range(1000, 1000 + trials))
    assert right >= max(binom.ppf(0.05, trials, kind.target), 1)


@pytest.mark.slow
def test_the_standard_signals():
    names = [name for name, kind in KINDS.items() if kind.part == "signals"]
    assert sum(is_right(draw(name, seed)) for name in names for seed in range(1000, 1100)) >= 300


def literal_summary(x):
    model = dcdp.models.Mean()
    engine = model._engine(1, jnp.float32, Mode(literal=True))
    plan = make_plan(model, len(x), 1, 4)
    return summarise(in_memory(x[:, None], len(x)), engine, plan), engine


def scatter(x):
    return len(x) * x.var()


def test_windows_of_nodes_equal_one_program_over_them_all():
    @jax.jit
    def search(x, nodes):
        with tracing():
            windows = Windows(*literal_summary(x), nodes, jnp.int32(3), 36)
            return windows.partition(jnp.float32(14))[0]

    for seed in range(5):
        rng = np.random.default_rng(seed)
        cuts = np.sort(rng.choice(np.r_[4:300:4, 700:1000:4], 30, replace=False))  # one long gap
        x = rng.normal(3 * (np.searchsorted(cuts, np.arange(1000), "right") % 2))
        nodes, best = np.arange(0, 1001, 4), {0: (0, [0])}
        for stop in nodes[1:]:
            ways = ((cost + scatter(x[at:stop]) + 14, way) for at, (cost, way) in best.items())
            cost, way = min(ways)
            best[stop] = cost, [*way, stop]
        bounds = best[1000][1]
        found = search(np.float32(x), np.int32(nodes[1:-1]))
        assert found.points[: found.count].tolist() == bounds[1:-1]
        triples = zip(bounds, bounds[1:], bounds[2:], strict=False)
        gains = [scatter(x[a:c]) - scatter(x[a:b]) - scatter(x[b:c]) for a, b, c in triples]
        np.testing.assert_allclose(found.gains[: found.count], gains, rtol=1e-3)


@pytest.mark.parametrize("accelerated", [False, True])
def test_large_scales_are_scanned_in_chunks_as_at_once(accelerated):
    n, scores = 2700, np.random.default_rng(0).standard_normal((4096, 4), np.float32)
    scores[1024:1088] += 2
    scores[2560:2624] -= 2
    scores[n:] = np.nan

    def nodes(budget):
        plan = make_plan(
            dcdp.models.Precision(), n, 32, 4, memory_budget=budget, accelerated=accelerated
        )
        small, _, chunk = plan.scan_stages(4)
        assert not small and (chunk < n) == bool(budget)

        def read(start, size):
            assert size <= chunk
            return jax.lax.dynamic_slice_in_dim(scores, start, size)

        with tracing(accelerated=accelerated):
            found = jax.jit(
                lambda n: mosum_candidates(read, 4, n, plan, lambda z, _: z.sum(1) / 2 - 8)[0]
            )(n)
        return found[found < n].tolist()

    at_once = nodes(None)
    assert nodes(2**15) == at_once
    assert all(min(abs(np.array(at_once) - row)) <= 32 for row in (1024, 1088, 2560, 2624))


def test_scans_in_pieces_equal_a_scan_of_each_window():
    rng = np.random.default_rng(0)
    x, sides = np.float32(rng.standard_normal(9000)), np.float32(rng.standard_normal((70, 2, 1)))
    low = np.int32(rng.integers(0, 3000, 70))
    high = np.int32(low + rng.choice([-5, 0, 1, 7, 128, 300, 6000], 70))

    @jax.jit
    def scan(x, low, high, sides):
        windows, own = Window(low, high, 0 * low - 1), jnp.arange(70)
        request = Scan(windows, jnp.int32(70), sides[:, 0], sides[:, 1], (own, own))
        with tracing():
            return scan_windows(*literal_summary(x), request)

    for a, b, (left, right), split, evidence in zip(
        low, high, sides, *jax.device_get(scan(x, low, high, sides)), strict=False
    ):
        rows = np.float64(x[a : max(a, b)])
        losses = np.cumsum([0, *((rows - left) ** 2 - (rows - right) ** 2)])
        assert split == (a + losses.argmin() if b > a else -1)
        assert evidence == pytest.approx(min(losses[0], losses[-1]) - losses.min(), abs=0.01)


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize(("room", "count"), [(8, 0), (8, 8), (3000, 30), (3000, 1500)])
def test_padded_lists_equal_numpy(room, count, accelerated):
    rng, n = np.random.default_rng(count), np.int32(10**6)
    real, rows = rng.choice(n, count, replace=False), np.int32(rng.integers(0, n, 1500))
    padded = np.full(room, n)
    padded[np.sort(rng.choice(min(room, 2 * count + 1), count, replace=False))] = real

    @jax.jit
    def work(padded):
        with tracing(accelerated=accelerated):
            ordered = points.merged(n, padded[::2], padded[1::2])
            return ordered, points.rank(ordered, rows, jnp.int32(count))

    ordered, ranks = work(padded)
    assert ordered.tolist() == sorted(padded)
    assert ranks.tolist() == np.searchsorted(np.sort(real), rows, "right").tolist()


def test_each_chunk_of_rows_finds_its_segments():
    rng, n, size = np.random.default_rng(0), 2**18, 2**15
    real = np.sort(np.r_[rng.choice(size, 300), size, 3 * size - 1, 5 * size + 7, n - 1])
    padded, rank = np.int32(np.r_[real, np.full(200, n)]), jax.jit(points.rank)
    for rows in np.arange(n + size, dtype=np.int32).reshape(-1, size):
        found = rank(padded, rows, np.int32(len(real)))
        np.testing.assert_array_equal(found, np.searchsorted(real, rows, "right"))


@pytest.mark.parametrize("bounds", [[3], [N - 3], [100, 103], [3, 6, 200, 204]])
def test_three_rows_are_a_segment(bounds):
    right = 0
    for seed in range(10):
        X = series("mean", seed, [])[0]
        X[:, 1] -= 10 * (np.searchsorted(bounds, T, "right") % 2)
        right += changes(X) == bounds
    assert right >= 9


@pytest.mark.parametrize("rows", [[0], [0, 1], [100], [100, 101], [N - 2, N - 1]])
def test_one_or_two_rows_are_outliers(rows):
    X = series("mean")[0]
    X[rows] += 20
    result = dcdp.detect(X)
    assert result.change_points.tolist() == CHANGES and set(rows) <= set(result.outliers)


@pytest.mark.parametrize("bounds", [[N - 2], [1], [100, 102]])
def test_a_default_min_size_dates_no_change_but_a_given_one_holds(bounds):
    X = series("mean", 1, [])[0] + 20 * (np.searchsorted(bounds, T, "right") % 2)[:, None]
    result = dcdp.detect(X, robust=False)
    assert result.change_points.tolist() == bounds and result.min_size < 3
    assert np.diff([0, *changes(X, robust=False, min_size=3), N]).min() >= 3


@pytest.mark.parametrize("model", ["regression", "precision"])
def test_a_change_near_the_end_is_dated_and_covered(model):
    exact = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, y = series(model, seed, [])
        if y is None:
            X[-6:] = rng.choice([-1, 1], (6, P)) * rng.uniform(2.5, 3.5, (6, P))
        else:
            y[-4:] += 4
        result = answer(X, y, model=model)[0]
        true = N - (6 if y is None else 4)
        if len(result.gains) == 1:
            ((low, high),) = result.confidence_intervals()
            assert low <= true <= high
            exact += result.change_points[0] == true
    assert exact >= 8


@pytest.mark.parametrize("model", slow_after_first(CORE))
def test_gains_penalty_and_p_values_agree(model):
    X, y = series(model, 0, [40, 52, 171])
    result = dcdp.detect(X, y, model=model)
    assert result.gains.min() > result.penalty and result.p_values().max() < 0.05
    again = dcdp.detect(X, y, model=model, penalty=result.penalty)
    assert again.change_points.tolist() == result.change_points.tolist() == [40, 52, 171]
    np.testing.assert_allclose(again.gains, result.gains, rtol=0.01)


def test_a_p_value_is_the_level_at_which_a_change_appears():
    X = series("mean", 3, [])[0] + [0, 0.7, 0] * (T >= 120)[:, None]
    (level,) = dcdp.detect(X, false_alarm=0.5).p_values()
    assert len(changes(X, false_alarm=2 * level)) == 1 and not changes(X, false_alarm=level / 20)


def test_dense_coefficients_and_a_close_fit_are_reported_whole():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, P))
    y = X @ [300, -200, 100] + 50 + 0.03 * X[:, 1] * (T >= 120) + 0.01 * rng.standard_normal(N)
    result = dcdp.detect(X, y)
    (row,) = result.change_points
    assert abs(row - 120) <= 3 and result.changed_features()[0].tolist() == [1]
    for k, part in enumerate([slice(row), slice(row, None)]):
        best = np.linalg.lstsq(np.column_stack([X, np.ones(N)])[part], y[part])[0]
        np.testing.assert_allclose([*result.params[k], result.intercepts[k]], best, atol=3e-4)


def test_a_fit_without_noise_has_no_change():
    for seed in range(5):
        X = np.random.default_rng(seed).standard_normal((N, P))
        assert changes(X, X @ [300, -0.2, 100] + 50) == []


@pytest.mark.slow
@pytest.mark.optimised
def test_power_is_near_that_of_the_reference():
    rng = np.random.default_rng(1)
    limits = power.reference_limits(rng, 100, 600)
    for moving in (1, 10, 100):
        ours, reference = power.powers(rng, 100, moving, limits, 150)
        assert ours >= reference - 0.15


@pytest.mark.slow
def test_changes_of_each_sparsity_in_one_series():
    X = np.random.default_rng(0).standard_normal((500, 1000))
    X[100:] += 0.3
    X[250:, 7] += 1.3
    X[400:403, 9] += 10
    result = dcdp.detect(X)
    assert len(result.gains) == 4
    assert dcdp.metrics.hausdorff([100, 250, 400, 403], result.change_points) <= 10
    assert len(changes(X, penalty=result.penalty)) == 4


@pytest.mark.slow
def test_a_small_move_of_every_coefficient():
    seen = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((600, 100))
        y = rng.normal(X[:, :5].sum(axis=1) + 0.1 * X.sum(axis=1) * (np.arange(600) >= 300))
        seen += np.any(np.abs(answer(X, y)[0].change_points - 300) <= 60)
    assert seen >= 8


@pytest.mark.slow
def test_many_changes_need_no_new_program_and_are_found_under_jit():
    n, rng = 100_000, np.random.default_rng(0)
    assert changes(autoregressive(rng, 0.9, n, 1)) == []
    compiled = compile_cache.built["search"]
    x = np.float32(rng.normal(4 * (np.arange(n) // 50 % 2)))
    found = changes(x)
    assert compile_cache.built["search"] == compiled
    assert dcdp.metrics.f1_score(np.arange(50, n, 50), found) > 0.995
    fit = jax.jit(lambda x: dcdp.segment(x, max_changes=4096))(x)
    assert fit.status == 0 and dcdp.metrics.f1_score(found, listed(fit), margin=0) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("robust", [True, False])
def test_more_changes_than_there_is_room_for_are_found_by_a_larger_search(robust):
    rng = np.random.default_rng(0)
    rows = np.cumsum(rng.integers(5, 9, 300)).tolist()
    x = rng.normal(40 * (np.searchsorted(rows, np.arange(rows[-1] + 9), "right") % 2))
    assert dcdp.metrics.f1_score(rows, changes(x, robust=robust), margin=0) > 0.99
    if not robust:
        assert dcdp.segment(x, max_changes=256, robust=False).status == dcdp.Status.CROWDED_GRID
        fit = dcdp.segment(x, max_changes=1000, robust=False)
        assert fit.status == 0 and listed(fit) == rows


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_n_changes_gives_the_least_squares_optimum_of_a_short_series(count):
    for seed in range(3):
        x = np.random.default_rng(seed).standard_normal(90)
        cuts = itertools.combinations(range(2, 89), count)
        cuts = [cut for cut in cuts if np.diff([0, *cut]).min() >= 2]
        best = min(cuts, key=lambda cut: sum(map(scatter, np.split(x, cut))))
        assert changes(x, n_changes=count, min_size=2, robust=False) == list(best)


def test_jumps_too_frequent_to_be_told_from_noise_get_a_warning():
    rng = np.random.default_rng(0)
    rows = np.cumsum(rng.integers(3, 6, N))
    X = series("mean", 0, [])[0] + [0, 20, 0] * (np.searchsorted(rows, T, "right") % 2)[:, None]
    with pytest.warns(dcdp.DCDPWarning, match="jumps between levels in column 1, .*robust=False"):
        dcdp.detect(X)
    assert changes(X, robust=False) == rows[rows < N].tolist()


def frequent_steps(size, shortest):
    rng = np.random.default_rng(shortest)
    rows = np.cumsum(rng.integers(shortest, 3 * shortest, 55_000 // shortest))
    x = rng.normal(size * (np.searchsorted(rows, np.arange(rows[-1] + 20), "right") % 2))
    return rows, np.float32(x)


@pytest.mark.slow
@pytest.mark.parametrize("shortest", [10, 16, 25])
def test_frequent_steps_of_any_size_do_not_pass_for_persistent_noise(shortest):
    for size in 3, 3.5, 4, 5, 6, 8, 16:
        rows, x = frequent_steps(size, shortest)
        assert dcdp.metrics.f1_score(rows, changes(x)) > 0.97


@pytest.mark.slow
def test_frequent_faint_steps_are_found_or_get_a_warning():
    rows, x = frequent_steps(2.5, 10)
    for robust in True, False:
        assert dcdp.metrics.f1_score(rows, changes(x, robust=robust)) > 0.9
    with pytest.warns(dcdp.DCDPWarning, match="irregular swing .*robust=False"):
        dcdp.detect(frequent_steps(2, 10)[1])


@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
@pytest.mark.slow
@pytest.mark.optimised
def test_a_step_in_one_of_many_columns_does_not_hide_behind_its_own_noise():
    missed = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows, X = 71 * np.arange(1, 7) + rng.integers(-8, 9, 6), rng.standard_normal((500, 1000))
        X[:, :6] += 1.45 * (np.arange(500)[:, None] >= rows)
        missed += sum(np.abs(np.append(changes(X), 0) - row).min() > 24 for row in rows)
    assert missed <= 8  # about 3% are


@pytest.mark.slow
def test_gains_are_between_neighbours_whichever_test_found_those():
    compared = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        moves = rng.choice([-0.11, 0.11], (7, 1000)).cumsum(axis=0)
        X = rng.normal(moves[np.arange(500) // 72])
        result = dcdp.detect(X)
        again = dcdp.detect(X, penalty=result.penalty)
        assert np.all(result.gains >= result.penalty)
        if dcdp.metrics.hausdorff(result.change_points, again.change_points) <= 3:
            np.testing.assert_allclose(result.gains, again.gains, rtol=0.2)
            compared += 1
    assert compared >= 4


@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
@pytest.mark.slow
def test_the_drifting_sensors_of_a_fault_free_plant_show_no_change():
    runs = dict(data.tennessee_eastman())
    if not {"d00_te", "d04_te"} <= runs.keys():
        pytest.skip("needs the Tennessee Eastman runs in DCDP_DATA")
    crops = [runs["d00_te"][start:][::order] for start in range(0, 24, 4) for order in (1, -1)]
    assert sum(len(changes(X)) > 0 for X in crops) <= 1
    assert changes(runs["d04_te"]) == [160]


@pytest.mark.slow
def test_a_change_at_the_edge_of_sight_in_all_of_thousands_of_columns():
    """It adds 4.2 standard errors to the sum of the columns' squared z scores."""
    n, p, seen = 500, 8000, 0
    for seed in range(1000, 1020):
        X = np.random.default_rng(seed).standard_normal((n, p), np.float32)
        X[n // 2 :] += np.sqrt(4.2 * np.sqrt(2 / p) * 4 / n)
        seen += answer(X)[0].change_points.size > 0
    assert seen >= 10
