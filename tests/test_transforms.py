"""`segment` inside JAX programs."""

import collections
import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    CHANGES,
    CORE,
    MODELS,
    N,
    P,
    brisk_jit,
    changes,
    listed,
    series,
    slow_after_first,
    x64,
)
from jax.sharding import NamedSharding, PartitionSpec

import dcdp_jax as dcdp
from dcdp_jax._calls import compile_cache, segment


def batch(name, size):
    draws = [series(name, seed, CHANGES[: seed % 3]) for seed in range(size)]
    return draws, jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts)), *draws)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_nested_vmap_in_scan_in_shard_map_equals_detect(name):
    """One program holds every transformation, under strict promotion and a transfer guard."""
    draws, stacked = batch(name, 16)
    (X, y), spoilt = stacked, {5: dcdp.Status.NOT_FINITE}
    if name in ("logistic", "poisson"):
        y, spoilt[6] = y.at[6, 0].set(-1), dcdp.Status.INVALID_INPUT
    stacked = X.at[5, 40, 1].set(jnp.nan), y
    one = functools.partial(dcdp.segment, model=MODELS[name], max_changes=3)

    def shard(X, y):
        return jax.lax.scan(lambda _, xy: (None, jax.vmap(jax.vmap(one))(*xy)), None, (X, y))[1]

    mesh, split = jax.make_mesh((2,), ("d",), devices=jax.devices("cpu")[:2]), PartitionSpec("d")
    nested = jax.tree.map(lambda a: a.reshape(4, 2, 2, *a.shape[1:]), stacked)
    nested = jax.device_put(nested, NamedSharding(mesh, split))
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
    ):
        sharded = jax.shard_map(shard, mesh=mesh, in_specs=split, out_specs=split)
        fits = brisk_jit(sharded, name)(*nested)
    fits = jax.tree.map(lambda a: a.reshape(16, *a.shape[3:]), jax.device_get(fits))
    assert fits.status.tolist() == [spoilt.get(k, 0) for k in range(16)]
    for k, (X, y) in enumerate(draws):
        expected = [] if k in spoilt else changes(X, y, model=MODELS[name])
        assert listed(jax.tree.map(lambda a, k=k: a[k], fits)) == expected


@pytest.mark.slow
def test_each_device_may_have_its_own_penalty():
    mesh, split = jax.sharding.Mesh(jax.devices("cpu")[:2], ("d",)), PartitionSpec("d")
    X = series("mean")[0]
    count = jax.vmap(lambda penalty: dcdp.segment(X, max_changes=2, penalty=penalty).count)
    shared = jax.jit(jax.shard_map(count, mesh=mesh, in_specs=split, out_specs=split))
    assert shared(np.array([50, 1e9], np.float32)).tolist() == [2, 0]


def test_detect_under_jit_takes_constants_only():
    X = series("mean")[0]
    assert jax.jit(lambda: dcdp.detect(X).change_points)().tolist() == CHANGES
    with pytest.raises(TypeError, match="Use dcdp_jax.segment"):
        jax.jit(lambda penalty: dcdp.detect(X, penalty=penalty))(50.0)


def test_constants_alone_may_be_searched_under_jit(monkeypatch):
    """A nested program may not have the compiler options that one outside `jit` gets."""
    monkeypatch.setattr(compile_cache, "_slots", collections.OrderedDict())
    monkeypatch.setattr(segment, "segmentation", lambda X, *_: X.sum())
    X, level = jnp.ones((64, 2)), jnp.float32(0.05)
    search = functools.partial(dcdp.segment, X, penalty=level, false_alarm=level)
    assert search() == jax.jit(search)() == search() == 128


@pytest.mark.slow
def test_new_data_and_penalties_do_not_retrace():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def fit(x, penalty):
        return dcdp.segment(x, max_changes=2, penalty=penalty)

    X = series("mean")[0]
    assert listed(fit(X, 50.0)) == CHANGES and listed(fit(X[::-1], 1e9)) == []
    assert fit(X, -1.0).status == fit(X, np.nan).status == dcdp.Status.INVALID_INPUT
    many = fit(series("mean", 0, [50, 100, 150, 200])[0], 50.0)
    assert many.status == dcdp.Status.TOO_MANY_CHANGES and listed(many) == [50, 100]


@pytest.mark.slow
def test_the_result_outside_jit():
    X = series("mean")[0]
    on_device = jnp.asarray(X)
    with jax.transfer_guard("disallow"):
        fit = dcdp.segment(on_device, max_changes=30)
    assert fit.change_points.tolist() == CHANGES + [N] * 28
    assert fit.segment_ids.tolist() == np.repeat([0, 1, 2], [83, 88, 79]).tolist()
    parts = np.split(X, CHANGES)
    np.testing.assert_allclose(fit.params[:3], [part.mean(0) for part in parts], atol=1e-5)
    assert not fit.params[3:].any() and not fit.gains[2:].any()
    np.testing.assert_allclose(fit.cost, sum(part.var(0).sum() * len(part) for part in parts), 1e-5)
    crowded = series("mean", 0, np.arange(12, N - 8, 12))[0]
    assert dcdp.segment(crowded, max_changes=30, grid_size=40).status == dcdp.Status.CROWDED_GRID


@pytest.mark.parametrize("name", slow_after_first(MODELS))
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.int32, jnp.float32, jnp.float64])
def test_dtypes_with_x64_on(name, dtype):
    if name != "mean" and dtype != jnp.float32:
        dtype = {"custom": jnp.float16}.get(name, dtype)
    with x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        X, y = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, dtype), series(name))
        fit = jax.eval_shape(functools.partial(dcdp.segment, model=MODELS[name]), X, y)
    expected = jnp.float64 if dtype == jnp.float64 else jnp.float32
    assert {a.dtype for a in jax.tree.leaves((fit.params, fit.cost, fit.gains))} == {
        np.dtype(expected)
    }
    assert fit.change_points.dtype == fit.count.dtype == fit.status.dtype == np.int32


def logistic_fit(X, y):
    """Slopes and deviance by Newton's method, with the library's small ridge."""
    design = jnp.column_stack([X, jnp.ones(len(X))])

    def deviance(params):
        return 2 * jnp.sum(jnp.logaddexp(0, design @ params) - y * (design @ params))

    def step(params, _):
        chance, ridge = jax.nn.sigmoid(design @ params), 0.05 / 4
        curvature = design.T * chance * (1 - chance) @ design + ridge * jnp.eye(len(params))
        return params - jnp.linalg.solve(curvature, (chance - y) @ design + ridge * params), None

    params = jax.lax.scan(step, jnp.zeros(design.shape[1]), length=20)[0]
    return params[:-1], deviance(params)


def exact_loss(name, X, y, points, supports):
    """A loss of the segments' parameters and cost, from textbook formulas at fixed changes."""
    total = 0.0
    for k, (a, b) in enumerate(zip([0, *points], [*points, N], strict=True)):
        centered = X[a:b] - X[a:b].mean(0)
        if name == "mean":
            params, cost = X[a:b].mean(0), jnp.sum(centered**2)
        elif name == "precision":
            params = jnp.linalg.inv(centered.T @ centered / (b - a))
            cost = (b - a) * (P - jnp.linalg.slogdet(params)[1])
        elif name == "logistic":
            params, cost = logistic_fit(X[a:b, supports[k]], y[a:b])
        else:
            used, target = centered[:, supports[k]], y[a:b] - y[a:b].mean()
            params = jnp.linalg.solve(used.T @ used, used.T @ target)
            cost = jnp.sum((target - used @ params) ** 2)
        total += jnp.sum(params**2) + cost / N
    return total


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CORE, "smooth", "logistic"])
def test_gradients_equal_those_of_the_textbook_formulas(name):
    def loss(data):
        fit = dcdp.segment(*data, model=MODELS[name], max_changes=4)
        params = fit.params["slopes"] if name == "smooth" else fit.params
        return jnp.sum(params**2) + fit.cost / N, (fit, params)

    data = jax.device_put(series(name))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        ours, (fit, params) = brisk_jit(jax.grad(loss, has_aux=True), name)(data)
    fixed = listed(fit), np.asarray(params != 0)
    with jax.default_matmul_precision("highest"):
        exact = jax.jit(jax.grad(lambda data: exact_loss(name, *data, *fixed)))(data)
    scale = float(jnp.abs(exact[0]).max())
    if name == "logistic":  # the ridge's centre follows the mean of y, which the formulas omit
        ours, exact = ours[0], exact[0]
    chex.assert_trees_all_close(ours, exact, atol=0.004 * scale)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled(dcdp.models.Model):
    """The mean of some columns, times a factor."""

    factor: float
    columns: np.ndarray

    def fit(self, X, y, weights):
        return self.factor * (weights @ X[:, self.columns]) / weights.sum()

    def loss(self, params, X, y):
        return jnp.sum((self.factor * X[:, self.columns] - params[None]) ** 2, axis=1)


@pytest.mark.slow
def test_gradients_reach_the_fields_of_a_model():
    X = series("mean")[0]

    def middle(factor):
        return dcdp.segment(X, model=Scaled(factor, np.array([0, 2])), max_changes=2).params[1, 1]

    np.testing.assert_allclose(jax.jit(jax.grad(middle))(1.0), X[83:171, 2].mean(), rtol=1e-5)
