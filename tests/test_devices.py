"""Accelerators (by lowering), batches and meshes."""

import collections
import functools
import re

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHANGES, CORE, MODELS, changes, listed, series, slow_after_first

import dcdp_jax as dcdp
from dcdp_jax._calls import detect, launch, programs, segment
from dcdp_jax._input import options, problem


@pytest.fixture
def accelerator_form(monkeypatch):
    """Plan the work as for a GPU or TPU, on whatever device there is."""
    for module in (problem, segment):
        monkeypatch.setattr(module, "on_accelerator", lambda data=None: True)


def four_devices():
    return jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices("cpu"))


@pytest.mark.parametrize("name", slow_after_first(MODELS))
def test_segment_lowers_for_cuda_and_tpu(name, accelerator_form):
    def loss(X, y):
        fit = dcdp.segment(X, y, model=MODELS[name])
        return fit.cost, fit

    X, y = jax.tree.map(np.float32, series(name, n=5000))
    X = np.tile(X, 3) if name == "mean" else X
    function = jax.jit(jax.grad(loss, has_aux=True))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(X, y).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert len(products) > 5
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text and "f64>" not in text


@pytest.mark.slow
def test_lapack_gets_one_matrix_at_a_time():
    """Batched LAPACK calls that run side by side can hang XLA's CPU thread pool."""
    many = jax.jit(jax.vmap(functools.partial(dcdp.segment, model="precision")))
    text = jax.export.export(many, platforms=["cpu"])(np.zeros((4, 250, 3), "f")).mlir_module()
    shapes = re.findall(r"custom_call @lapack.*: \(tensor<(\w+)>", text)
    assert set(shapes) == {"3x3xf32"}


@pytest.mark.slow
def test_the_cpu_compiler_options_change_no_answer(monkeypatch):
    def answers():
        result = dcdp.detect(series("mean")[0])
        return result.change_points, result.gains, result.params, result.confidence_intervals()

    tuned = answers()
    monkeypatch.setattr(launch, "_CPU_OPTIONS", {})
    monkeypatch.setattr(programs, "_slots", collections.OrderedDict())
    chex.assert_trees_all_close(tuned, answers(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("model", CORE)
@pytest.mark.slow
def test_the_accelerator_form_gives_the_same_answers(model, request):
    draws = [series(model, seed, CHANGES[: seed % 3]) for seed in range(6)]
    expected = [changes(*draw, model=model) for draw in draws]
    request.getfixturevalue("accelerator_form")
    Xs, ys = zip(*draws, strict=True)
    results = dcdp.detect_many(Xs, None if ys[0] is None else ys, model=model)
    assert results[0]._problem.program.plan.wide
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


def test_lengths_share_programs_and_padding_is_never_read():
    defaults, distinct = options.check_options(False), set()
    for n in range(1000, 2001, 20):
        distinct.add(problem.load(np.zeros(n), None, defaults).program)
    assert len(distinct) <= 4
    loaded, gains = problem.load(series("mean", n=200)[0], None, defaults), []
    for filler in (0, 1e9, np.nan):
        loaded.rows[200:] = filler
        gains.append(detect.search(loaded).gains.tobytes())
    assert len(set(gains)) == 1
    misses = programs.built["search"]
    assert changes(series("mean", n=256)[0]) == CHANGES
    assert programs.built["search"] == misses


def test_rules_share_the_programs_of_the_default_search():
    X = series("mean")[0]
    penalty, misses = dcdp.detect(X).penalty, programs.built["search"]
    assert changes(X, n_changes=2) == changes(X, penalty=penalty) == CHANGES
    assert dcdp.penalty_path(X).change_points[2].tolist() == CHANGES
    assert programs.built["search"] == misses


@pytest.mark.slow
def test_a_search_runs_on_the_device_that_holds_the_rows_or_is_the_default():
    X, devices = series("mean")[0].astype(np.float32), jax.devices("cpu")
    with jax.default_device(devices[1]):
        results = [dcdp.detect(X)]
    results += [dcdp.detect(jax.device_put(X, devices[2])), dcdp.detect(X)]
    assert [r._outcome.engine.noise.device for r in results] == [devices[k] for k in (1, 2, 0)]
    assert all(result.change_points.tolist() == CHANGES for result in results)
