"""Accelerators (by lowering), batches and meshes."""

import collections
import functools
import pickle
import re

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHANGES, CORE, MODELS, changes, laid_out, listed, series, slow_after_first

import dcdp_jax as dcdp
from benchmarks.accelerator import stand_in
from benchmarks.speed.executable import work_of
from benchmarks.speed.loop_counts import counted, numbered
from dcdp_jax._calls import compile_cache, compiler, questions, scripts, segment
from dcdp_jax._input import options, resident
from dcdp_jax._input.stream import Reader
from dcdp_jax._runtime import limits
from dcdp_jax._search.dynamic_program import best_partition
from dcdp_jax._search.refinement import thin
from dcdp_jax._search.table import Table
from dcdp_jax._solvers import logdet
from dcdp_jax._solvers.loops import tracing


@pytest.fixture
def accelerator_form():
    with stand_in.accelerator_form():
        yield


def four_devices():
    return jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices("cpu"))


@pytest.mark.parametrize("name", slow_after_first(MODELS))
def test_segment_lowers_for_cuda_and_tpu(name):
    def loss(X, y):
        fit = dcdp.segment(X, y, model=MODELS[name], platform="cuda")
        return fit.cost, fit

    X, y = jax.tree.map(np.float32, series(name, n=5000))
    X = np.tile(X, 3) if name == "mean" else X
    function = jax.jit(jax.grad(loss, has_aux=True))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(X, y).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert len(products) > 5
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text and "f64>" not in text


@pytest.mark.parametrize("name", ["mean", "regression", "precision", "trend", "var", "graph"])
def test_a_models_own_fit_and_loss_keep_full_precision(name):
    model = options.check_options(name == "regression", model=name).model
    X, y = jax.tree.map(np.float32, series(name))
    losses = jax.jit(lambda X, y, weights: model.loss(model.fit(X, y, weights), X, y))
    text = losses.lower(X, y, np.ones(len(X), np.float32)).as_text()
    products = re.findall(r"stablehlo\.dot.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_lapack_gets_one_matrix_at_a_time(on_cpu):
    """Batched LAPACK calls that run side by side can hang XLA's CPU thread pool."""
    many = jax.jit(jax.vmap(functools.partial(dcdp.segment, model="precision")))
    text = jax.export.export(many, platforms=["cpu"])(np.zeros((4, 250, 3), "f")).mlir_module()
    shapes = re.findall(r"custom_call @lapack.*: \(tensor<(\w+)>", text)
    assert set(shapes) == {"3x3xf32"}


@pytest.mark.slow
def test_the_cpu_compiler_options_change_no_answer(on_cpu, monkeypatch):
    def answers():
        result = dcdp.detect(series("mean")[0])
        return result.change_points, result.gains, result.params, result.confidence_intervals()

    tuned = answers()
    monkeypatch.setenv("DCDP_CACHE", "off")
    monkeypatch.setattr(compiler, "usable", lambda _: {})
    monkeypatch.setattr(compile_cache, "_slots", collections.OrderedDict())
    chex.assert_trees_all_close(tuned, answers(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("model", CORE)
@pytest.mark.slow
def test_the_accelerator_form_gives_the_same_answers(model, request):
    draws = [series(model, seed, CHANGES[: seed % 3]) for seed in range(6)]
    expected = [changes(*draw, model=model) for draw in draws]
    request.getfixturevalue("accelerator_form")
    Xs, ys = zip(*draws, strict=True)
    results = dcdp.detect_many(Xs, None if ys[0] is None else ys, model=model)
    assert results[0]._problem.config.plan.accelerated
    assert [result.change_points.tolist() for result in results] == expected


@pytest.mark.slow
def test_many_series_of_unequal_length_equal_detect():
    Xs = [series("mean", k, [60], n)[0] * [1, 0.1, 0.1] for k, n in enumerate([200, 256, 230] * 30)]
    Xs += [np.repeat([0, 5], 10), jnp.asarray(Xs[0])]
    for X, result in zip(Xs, dcdp.detect_many(Xs), strict=True):
        alone = dcdp.detect(X)
        np.testing.assert_array_equal(result.change_points, alone.change_points)
        np.testing.assert_allclose(result.gains, alone.gains, rtol=1e-4)
    np.testing.assert_allclose(result.params, alone.params, atol=1e-6)
    assert dcdp.detect_many([]) == []


def test_many_series_name_the_one_at_fault():
    Xs = np.stack([series("mean", seed)[0] for seed in range(3)])
    Xs[1, :, 0] = np.arange(250.0)
    with pytest.warns(dcdp.DCDPWarning, match="Series 1: .*trend"):
        dcdp.detect_many(Xs)
    Xs[2, 7, 1] = np.nan
    with pytest.raises(ValueError, match="Series 2: .*row 7, column 1"):
        dcdp.detect_many(Xs)


@pytest.mark.slow
def test_a_mesh_shares_a_batch():
    Xs = [series("mean", seed, CHANGES[: seed % 3])[0] for seed in range(7)]
    results = dcdp.detect_many(Xs, mesh=four_devices())
    assert [result.change_points.tolist() for result in results] == list(map(changes, Xs))


@pytest.mark.slow
def test_a_mesh_shares_one_table():
    X, y = series("regression")
    settings = {"lam": 2.5, "grid_size": 10, "min_size": 30}
    shared = dcdp.cost_table(X, y, mesh=four_devices(), **settings)
    np.testing.assert_allclose(shared.costs, dcdp.cost_table(X, y, **settings).costs, rtol=1e-4)
    result = dcdp.detect(X, y, mesh=four_devices())
    assert result.change_points.tolist() == CHANGES and result.params.shape == (3, 3)
    on_mesh = functools.partial(dcdp.segment, mesh=four_devices(), max_changes=2)
    assert listed(jax.jit(on_mesh)(series("mean")[0])) == CHANGES


@pytest.mark.slow
def test_a_batch_sharded_on_explicit_axes():
    Xs = np.stack([series("mean", seed)[0] for seed in range(4)])
    mesh = jax.make_mesh(
        (4,), ("d",), (jax.sharding.AxisType.Explicit,), devices=jax.devices("cpu")
    )
    sharded = jax.device_put(Xs, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("d")))
    fits = jax.jit(jax.vmap(functools.partial(dcdp.segment, max_changes=2)))(sharded)
    assert fits.change_points.tolist() == [CHANGES] * 4
    assert len(fits.change_points.devices()) == 4
    by_rows = jax.device_put(Xs[0, :248], sharded.sharding)
    assert listed(dcdp.segment(by_rows, max_changes=2)) == changes(by_rows) == CHANGES
    assert [result.change_points.tolist() for result in dcdp.detect_many(sharded)] == [CHANGES] * 4


@pytest.mark.slow
def test_an_enclosing_mesh_changes_nothing():
    X = series("mean")[0]
    alone, gradient = jnp.asarray(X), jax.grad(lambda x: dcdp.segment(x, max_changes=2).cost)
    centered = np.concatenate([part - part.mean(0) for part in np.split(X, CHANGES)])
    explicit = (jax.sharding.AxisType.Explicit,)
    with jax.set_mesh(jax.make_mesh((4,), ("d",), explicit, devices=jax.devices("cpu"))):
        spread = jnp.asarray(X)
        assert changes(X) == changes(spread) == CHANGES
        assert dcdp.detect(X).params.shape == (3, 3)
        assert dcdp.detect_many([X])[0].change_points.tolist() == CHANGES
        assert dcdp.divide(dcdp.cost_table(X), 100.0).tolist() == [85, 170]
        assert jax.eval_shape(lambda: dcdp.segment(alone)).params.shape == (17, 3)
        np.testing.assert_allclose(gradient(spread), 2 * centered, atol=1e-4)


@pytest.mark.slow
def test_a_jax_array_stays_on_its_device():
    device = jax.devices()[-1]
    X = jax.device_put(series("mean")[0], device)
    result = dcdp.detect(X)
    assert result.change_points.tolist() == CHANGES
    assert result._problem.rows.devices() == result._outcome.engine.noise.devices() == {device}


@pytest.mark.slow
def test_a_search_runs_on_the_device_that_holds_the_rows_or_is_the_default():
    X, devices = series("mean")[0].astype(np.float32), jax.devices("cpu")
    with jax.default_device(devices[1]):
        results = [dcdp.detect(X)]
    results += [dcdp.detect(jax.device_put(X, devices[2])), dcdp.detect(X)]
    homes = [devices[1], devices[2], jax.devices()[0]]
    assert [r._outcome.engine.noise.device for r in results] == homes
    assert all(result.change_points.tolist() == CHANGES for result in results)


@pytest.mark.slow
def test_a_result_answers_on_the_device_of_its_search(monkeypatch):
    X, devices = series("mean")[0].astype(np.float32), jax.devices("cpu")
    with jax.default_device(devices[1]):
        results, uncommitted = [dcdp.detect(X), *dcdp.detect_many([X])], jnp.asarray(X)
    results += [dcdp.detect(uncommitted), dcdp.detect(jax.device_put(X, devices[1]))]
    used = []

    def watched(*arguments, **options):
        answer = scripts.ask(*arguments, **options)
        used.append(jax.tree.leaves(answer)[0].device)
        return answer

    monkeypatch.setattr(questions, "ask", watched)
    with jax.default_device(devices[3]):
        for result in results:
            np.testing.assert_allclose(result.params[0], X[:83].mean(axis=0), atol=1e-5)
        assert pickle.loads(pickle.dumps(results[0])).p_values().max() < 1e-4
    assert used == [devices[1]] * 4 + [devices[3]]


def test_a_platform_chooses_the_form(monkeypatch):
    forms, X = [], np.zeros((100, 2), "f")
    monkeypatch.setattr(compile_cache, "_slots", collections.OrderedDict())
    monkeypatch.setattr(
        segment, "segmentation", lambda *given: forms.append(given[-1].config.plan.accelerated)
    )
    for platform in "cuda", "cpu":
        dcdp.segment(X, platform=platform)
    dcdp.segment(X[1:])
    assert forms == [True, False, jax.default_backend() != "cpu"]
    with pytest.raises(ValueError, match="platform must be one of 'cpu', 'gpu'"):
        dcdp.segment(X, platform="A100")


@pytest.mark.slow
def test_a_series_too_large_for_the_device_is_streamed_or_refused(accelerator_form, monkeypatch):
    monkeypatch.setattr(limits, "allowance", lambda *_: 14 * 2**20)
    X, y, true, _ = dcdp.datasets.mean_shift(120_000, 64, seed=0)
    for held in X, jnp.asarray(X):
        result = dcdp.detect(held)
        assert isinstance(result._problem.rows, Reader)
        assert result.change_points.tolist() == true.tolist()
    with pytest.raises(ValueError, match="there is room for .*detect, which streams it"):
        dcdp.segment(X)
    with pytest.raises(ValueError, match="holds all 120,000 rows in memory"):
        dcdp.detect(X, X[:, 0] > 0, model="logistic")


@pytest.mark.slow
def test_an_accelerator_pads_a_shape_that_it_meets_often(monkeypatch):
    monkeypatch.setattr(resident, "on_accelerator", lambda _: True)
    X, y, *_ = dcdp.datasets.regression_shift(203, 21, seed=0)
    X = jnp.asarray(X)
    monkeypatch.setattr(resident, "_TRIP_BYTES", X.nbytes)
    by_host, by_device = (laid_out(X, y + 1e6) for _ in range(2))
    assert [isinstance(one.record.parts[0], jax.Array) for one in (by_host, by_device)] == [
        False,
        True,
    ]
    np.testing.assert_array_equal(by_host.rows, by_device.rows)
    np.testing.assert_allclose(by_device.take(np.arange(5)), np.c_[X, y + 1e6][:5], atol=1e-4)


@pytest.mark.parametrize("size", [40, 150, 300])
def test_each_form_of_the_dynamic_program_equals_a_plain_one(size):
    rng, gamma = np.random.default_rng(size), 0.25
    lengths = np.subtract.outer(np.arange(size), np.arange(size))
    costs = np.where(lengths > 0, rng.exponential(1 + lengths**2 / 20), np.inf).astype("f")
    best = [(0.0, [])]
    for right in range(1, size):
        ways = [(cost + costs[right, k] + gamma, [*way, k]) for k, (cost, way) in enumerate(best)]
        best.append(min(ways))
    table = Table(jnp.arange(size, dtype=jnp.int32), jnp.int32(size - 1), jnp.asarray(costs), True)
    for accelerated in False, True:
        with tracing(accelerated=accelerated):
            search = functools.partial(best_partition, gamma=gamma, capacity=size)
            points, count, _ = jax.jit(search)(table)
        assert points[:count].tolist() == best[-1][1][1:]


@pytest.mark.parametrize("accelerated", [False, True])
def test_thinning_equals_a_plain_loop(accelerated):
    n, least = 400, 5
    with tracing(accelerated=accelerated):
        thinned = jax.jit(lambda points: thin(points, jnp.int32(n), jnp.int32(least)))
        for count in 0, 1, 5, 30, 64:
            rows, kept = np.random.default_rng(count).integers(1, n, count), [0]
            for row in np.sort(np.clip(rows, least, n - least)):
                row += row - kept[-1] == least - 1 and row + least < n
                kept += [row] * bool(row - kept[-1] >= least)
            found = thinned(np.int32([*rows, *[n] * (64 - count)]))
            assert found.tolist() == kept[1:] + [n] * (65 - len(kept))


@pytest.mark.parametrize("log_det", [logdet.log_det_of, lambda a: logdet.log_det(logdet.factor(a))])
def test_batched_log_determinants_equal_numpy(log_det):
    rows = np.random.default_rng(0).standard_normal((2, 3, 30, 7))
    covariances = rows.swapaxes(-1, -2) @ rows
    found = jax.jit(jax.vmap(jax.vmap(log_det)))(np.float32(covariances))
    np.testing.assert_allclose(found, np.linalg.slogdet(covariances)[1], rtol=1e-5)


def test_launches_and_waits_follow_the_counted_loops(on_cpu):
    def work(x):
        x = jax.lax.while_loop(lambda x: x.sum() < 100, lambda x: 2 * x, x)
        return jax.lax.cond(x[0] > 0, jnp.sort, lambda x: -x, x)

    ones = np.ones(1000, "f") / 1000
    with numbered():
        text = jax.jit(lambda x: work(x)).lower(ones).compile().as_text()
    few, more = (
        work_of(text, counted(lambda x=x: jax.jit(lambda x: work(x))(x))) for x in (ones, ones / 8)
    )
    assert (few.passes, few.waits, more.passes, more.waits) == (7, 9, 10, 12)
    assert more.launches >= few.launches + 3 * 2 >= 20
