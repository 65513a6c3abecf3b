"""`online` under JAX's transformations, and its parts against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import N, P, series
from test_monitor import LENGTH, POINTS, noise, stepping, watch

import dcdp_jax as dcdp
from dcdp_jax._calls import online as calls
from dcdp_jax._online.scores import Fit
from dcdp_jax._online.windows import Windows, lengths_at
from dcdp_jax._solvers.lanes import seldom
from dcdp_jax._solvers.loops import tracing

slow = pytest.mark.slow
init, update = dcdp.online(patience=1e6)


def raised(signal):
    alert, row, point = map(np.asarray, signal[:3])
    return list(zip(row[alert].tolist(), point[alert].tolist(), strict=True))


@pytest.mark.parametrize("clock", [500, 2**14 + 5, 2**30 + 77])
def test_windows_hold_the_two_sample_z_scores(clock):
    scores = noise(316)
    with tracing():
        windows = Windows.of(jnp.asarray(scores), 20, 300, clock).after_each(scores[300:], clock)
    for k in 0, 6, 15:
        own, lengths = jax.tree.map(lambda a, k=k: a[k], windows), lengths_at(clock + k + 1)
        seen, z = scores[20 : 301 + k], own.z_scores(own.sums, lengths)
        for m, found in zip(lengths.tolist(), z, strict=True):
            if m < len(seen):
                move = seen[-m:].mean(axis=0) - seen[:-m].mean(axis=0)
                expected = move / np.sqrt(1 / m + 1 / (len(seen) - m))
                np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_window_starts_near_every_row():
    for clock in np.random.default_rng(0).integers(10_000, 10**9, 20).tolist():
        ages = np.arange(1, 4096)
        gaps = np.abs(np.asarray(lengths_at(clock))[:, None] - ages).min(axis=0)
        assert np.all(gaps <= ages / 3 + 1) and np.mean(gaps / ages) < 0.15


def test_the_precision_entries_that_move_are_named_in_their_own_coordinates():
    precision = np.array([[2, 0.9, 0], [0.9, 2, 0.9], [0, 0.9, 2]])
    root, moved = np.linalg.cholesky(precision).T, precision + 1e-3 * np.eye(P)[::-1] * [1, 0, 1]
    shift = (root @ np.linalg.inv(moved) @ root.T - np.eye(P)) / np.sqrt(1 + np.eye(P))
    fit = Fit(jnp.zeros(P), jnp.ones(P), jnp.asarray(root), *jnp.zeros((3, 0)))
    z = fit.moves(dcdp.models.Precision(), jnp.asarray(shift[np.triu_indices(P)]))
    np.testing.assert_allclose(z, np.triu(moved - precision) / 2, atol=1e-6)


@pytest.mark.parametrize("accelerated", [False, True])
def test_seldom_under_vmap(accelerated):
    def halved(needed, step, old):
        with tracing(accelerated=accelerated):
            return seldom(needed, lambda step, old: old / 2 + step, step, old)

    needed, old = noise(150)[:, 0] > -0.3, noise(150, 1).astype(np.float32)
    expected = np.where(needed[:, None], old / 2 + 1, old)
    each = jax.vmap(halved, (0, None, 0))
    np.testing.assert_allclose(each(needed, 1.0, old), expected, 1e-6)
    nested = jax.vmap(each, (0, None, 0))(needed.reshape(2, -1), 1.0, old.reshape(2, -1, P))
    np.testing.assert_allclose(nested.reshape(-1, P), expected, 1e-6)


@slow
def test_it_gives_the_monitors_alerts_under_jit_scan_and_vmap():
    Xs = np.stack([stepping(seed) for seed in range(3)]).astype(np.float32)
    Xs[1] = np.roll(Xs[1], 100, axis=0)
    expected = [[alert[:2] for alert in watch(X)] for X in Xs]
    states = jax.vmap(init)(Xs[:, :N])
    after, signals = jax.jit(jax.vmap(update))(states, Xs[:, N:])
    assert jax.tree.map(jax.typeof, after) == jax.tree.map(jax.typeof, states)
    assert all(leaf.size for leaf in jax.tree.leaves(after))  # or shard_map may crash
    assert [raised([a[k] for a in signals]) for k in range(3)] == expected
    signals = jax.lax.scan(jax.vmap(update), states, Xs[:, N:].swapaxes(0, 1))[1]
    assert [raised([a[:, k] for a in signals]) for k in range(3)] == expected
    assert np.argmax(np.abs(signals.z_scores[signals.alert[:, 0], 0]), 1).tolist() == [1, 2]


@slow
def test_bad_rows_are_skipped_and_keep_their_numbers():
    X = 1.7e9 + stepping()
    X[400:500, 0], X[601], X[1299, 2] = np.nan, np.inf, np.nan
    state = init(X[:N])
    _, signal = update(state, X[N:])
    assert [(row - point < 5, point) for row, point in raised(signal)] == [
        (True, 600),
        (True, 1300),
    ]
    np.testing.assert_array_equal(signal.status, ~np.isfinite(X[N:]).all(axis=1))
    _, signal = update(init(X[300 : 300 + N]), X[N:])
    assert raised(signal) == [] and np.all(signal.status == dcdp.Status.NOT_FINITE)
    assert update(state, X[:0])[1].alert.shape == (0,)
    with pytest.raises(ValueError, match="had 3 columns"):
        update(state, X[:, :2])


@slow
def test_regression_under_strict_settings():
    X, y = (jnp.asarray(a, jnp.float32) for a in series("regression", 0, POINTS, LENGTH))
    expected = [alert[:2] for alert in watch(X, y)]

    def watched(X, y):
        return jax.lax.scan(lambda s, row: update(s, *row), init(X[:N], y[:N]), (X[N:], y[N:]))[1]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert raised(jax.jit(watched)(X, y)) == expected


@slow
@pytest.mark.parametrize("accelerated", [False, True])
def test_streams_on_a_mesh_and_lowered_for_a_gpu(accelerated, monkeypatch):
    monkeypatch.setattr(calls, "on_accelerator", lambda _: accelerated)
    Xs = np.stack([stepping(seed) for seed in (0, 1, 1, 0)]).astype(np.float32)
    mesh, spec = jax.sharding.Mesh(np.array(jax.devices("cpu")[:2]), "s"), jax.P("s")

    def spread(function):
        return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec))

    references, rows = jax.device_put((Xs[:, :N], Xs[:, N:]), jax.NamedSharding(mesh, spec))
    states, signals = jax.device_get(spread(update)(spread(init)(references), rows))
    assert signals.change_point[signals.alert].tolist() == 4 * POINTS
    lowered = jax.jit(jax.vmap(update)).trace(states, Xs).lower(lowering_platforms=("cuda",))
    products = [line for line in lowered.as_text().splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
