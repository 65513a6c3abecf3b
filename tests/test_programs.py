"""What shares a compiled program, and that padding changes no answer."""

import collections
import contextlib
import dataclasses
import gc
import itertools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    CHANGES,
    CORE,
    brisk_jit,
    changes,
    in_child,
    laid_out,
    listed,
    series,
    slow_after_first,
)

import dcdp_jax as dcdp
from benchmarks.accelerator.series import draw
from benchmarks.accuracy.scenarios import answer
from benchmarks.common.workloads import simulate
from dcdp_jax._calls import compile_cache, detect, programs, scripts


@contextlib.contextmanager
def compilations():
    """The names of the programs that JAX lowers in the block, for the library or not."""
    names, listening = [], [True]

    def listen(event, _, fun_name="", **__):
        if listening and event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    listening.clear()


def test_lengths_share_programs_and_padding_is_never_read():
    distinct = set()
    for n in range(1000, 2001, 20):
        distinct.add(laid_out(np.zeros(n)).config)
    assert len(distinct) <= 4
    loaded, gains = laid_out(series("mean", n=200)[0]), []
    for filler in (0, 1e9, np.nan):
        loaded.rows[200:] = filler
        gains.append(detect.search(loaded).gains.tobytes())
    assert len(set(gains)) == 1
    misses = compile_cache.built["search"]
    assert changes(series("mean", n=256)[0]) == CHANGES
    assert compile_cache.built["search"] == misses


def test_rules_share_the_programs_of_the_default_search():
    X = series("mean")[0]
    penalty, misses = dcdp.detect(X).penalty, compile_cache.built["search"]
    assert changes(X, n_changes=2) == changes(X, penalty=penalty) == CHANGES
    assert dcdp.penalty_path(X).change_points[2].tolist() == CHANGES
    assert compile_cache.built["search"] == misses


def test_a_second_rule_compiles_little_and_a_new_value_nothing():
    X = series("mean")[0]
    penalty = dcdp.detect(X, n_changes=2).penalty
    with compilations() as second:
        changes(X, penalty=penalty)
    with compilations() as third:
        changes(X, penalty=2 * penalty), changes(X, n_changes=1)
    assert len(second) <= 1 and not third


@pytest.mark.parametrize("renamed", ["nothing", "small-while-loop-hoisting"])
def test_a_loop_on_tiny_arrays_may_hold_a_barrier(renamed):
    """XLA would abort the process, as it would on a lasso with one predictor."""
    script = """
        import sys, jax, numpy as np
        from dcdp_jax._calls import compiler
        from dcdp_jax._solvers.arrays import anew, barrier

        def doubled(values):
            return jax.lax.while_loop(lambda a: a[0] < 9, lambda a: anew(barrier(2 * a), a), values)

        compiler._FOR_BARRIERS = compiler._FOR_BARRIERS.replace(sys.argv[1], "unknown")
        options = compiler.usable(compiler.cpu_options(None) | {"xla_no_such_option": 1})
        print(jax.jit(doubled, compiler_options=options)(np.float32([1, 3])).tolist())
    """
    assert in_child(script, renamed, JAX_PLATFORMS="cpu").stdout == "[16.0, 48.0]\n"


def kernels_that_read_both_sides_of_a_barrier(text):
    """Their lines in a compiled module."""
    steps = re.findall(r"(%\S+) = (?:\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", text)
    same, tuples = {}, {}
    for name, operation, operands, rest in steps:
        operands = re.findall(r"%[\w.-]+", operands)
        arrays = [same.get(operand, operand) for operand in operands]
        if operation == "tuple":
            tuples[name] = arrays
        elif operation == "opt-barrier":
            same[name] = arrays[0]
        elif operation == "get-tuple-element" and arrays[0] in tuples:
            same[name] = tuples[arrays[0]][int(re.search(r"index=(\d+)", rest)[1])]
        elif operation == "fusion" and len(set(arrays)) < len(set(operands)):
            yield name + rest


@pytest.mark.parametrize("name", slow_after_first(["trend", *CORE]))
def test_no_kernel_reads_both_sides_of_a_barrier(name, on_cpu, monkeypatch):
    """It could give a wrong answer under one version of XLA, and the right one under the next."""
    texts = []

    def compile(recipe, lowered, notes, original=programs.Recipe.compile):
        texts.append((compiled := original(recipe, lowered, notes)).as_text())
        return compiled

    monkeypatch.setenv("DCDP_CACHE", "off")
    monkeypatch.setattr(programs.Recipe, "compile", compile)
    monkeypatch.setattr(compile_cache, "_slots", collections.OrderedDict())
    assert changes(*series(name), model=name) == CHANGES
    assert any("opt-barrier(" in text for text in texts)
    assert not [line for text in texts for line in kernels_that_read_both_sides_of_a_barrier(text)]


def test_quick_programs_make_way_for_a_loop_but_not_for_a_person(on_cpu, monkeypatch):
    levels, clock = [], [0.0]
    X = np.random.default_rng(0).standard_normal(60) + np.repeat([0, 3], 30)

    def compile(recipe, lowered, notes, original=programs.Recipe.compile):
        """Notes the level that is asked for. Each program is truly compiled only once."""
        levels.append(recipe._options["xla_backend_optimization_level"])
        key = lowered.as_text()
        return known.get(key) or known.setdefault(key, original(recipe, lowered, notes))

    def compiled(call=dcdp.detect, data=X, pause=0.0):
        levels.clear()
        clock[0] += pause
        call(data, grid_size=11)
        return set(levels)

    known = {}
    monkeypatch.setenv("DCDP_CACHE", "off")
    monkeypatch.setattr(programs.Recipe, "compile", compile)
    monkeypatch.setattr(scripts, "QUICK_RUNS", 5)
    monkeypatch.setattr(scripts, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(compile_cache, "_slots", collections.OrderedDict())
    assert [compiled() for _ in range(7)] == [{0}, *[set()] * 4, {1}, set()]
    compile_cache.clear()
    assert [compiled(pause=2) for _ in range(20)] == [{0}, *[set()] * 19]
    assert compiled(dcdp.detect_many, [X] * 20) == set()
    compile_cache.clear()
    monkeypatch.setattr(scripts, "QUICK_SECONDS", 5)
    assert [compiled(pause=2) for _ in range(2)] == [{0}, set()]
    scripts.time.monotonic = itertools.count(100).__next__  # each wait for a result takes a second
    assert [compiled() for _ in range(2)] == [set(), {1}]
    compile_cache.clear()
    monkeypatch.setenv("DCDP_QUICK_START", "off")
    assert compiled() == {1}


@pytest.mark.slow
@pytest.mark.parametrize("model", CORE)
def test_quick_and_optimised_programs_agree(model, monkeypatch):
    def search(quick_runs):
        monkeypatch.setattr(scripts, "QUICK_RUNS", quick_runs)
        monkeypatch.setattr(compile_cache, "_slots", collections.OrderedDict())
        return [answer(*data, model=model)[0] for data in draws]

    monkeypatch.setenv("DCDP_CACHE", "off")
    monkeypatch.setattr(scripts, "QUICK_SECONDS", np.inf)
    draws = [draw(model, 250, 12, seed, seed >= 10) for seed in range(70)]
    pairs = list(zip(search(np.inf), search(-1), strict=True))
    same = [np.array_equal(a.change_points, b.change_points) for a, b in pairs]
    assert all(same[:10]) and sum(same) >= 68
    for a, b in pairs[:10]:
        np.testing.assert_allclose(a.gains, b.gains, rtol=0.01)


@pytest.mark.parametrize("collects", [True, False])
def test_tracing_leaves_the_garbage_collector_as_it_was(collects):
    recipe = programs.Recipe("failing", jax.devices()[0], {})
    gc.enable() if collects else gc.disable()
    try:
        with pytest.raises(ZeroDivisionError):
            recipe.lower(lambda: 1 / gc.isenabled(), "failing")
        assert gc.isenabled() == collects
    finally:
        gc.enable()


def test_jax_arrays_of_new_lengths_compile_nothing():
    X = series("mean")[0].astype(np.float32)
    arrays = [jax.device_put(X[:n]) for n in (250, 249, 231)]
    changes(arrays[0])
    with compilations() as names:
        assert changes(arrays[1]) == changes(arrays[2], missing="omit") == CHANGES
    assert not names
    with compilations() as names:
        jnp.pad(arrays[2], 7)
    assert names


@pytest.mark.parametrize("model", slow_after_first(CORE))
def test_nearby_column_counts_share_programs(model):
    for p in 23, 22, 24:
        X, y, true, _ = simulate(model, 1000, p)
        with compilations() as names:
            result = dcdp.detect(X, y, model=model)
            params, moved = result.params, result.changed_features()
        assert p == 23 or not names
        assert dcdp.metrics.hausdorff(true, result.change_points) <= 3
        assert params.shape[1:] == (p,) * (params.ndim - 1) and max(map(np.max, moved)) < p
        first = slice(result.change_points[0])
        if model == "mean":
            np.testing.assert_allclose(params[0], X[first].mean(axis=0), atol=1e-5)
        elif model == "precision":
            inverse = np.linalg.inv(np.cov(X[first].T, bias=True))
            np.testing.assert_allclose(params[0], inverse, atol=1e-3)
        else:
            design = np.column_stack([X[first][:, params[0] != 0], np.ones(first.stop)])
            fitted = [*params[0][params[0] != 0], result.intercepts[0]]
            np.testing.assert_allclose(fitted, np.linalg.lstsq(design, y[first])[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", CORE)
def test_columns_of_padding_change_no_answer(model):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, y, *_ = simulate(model, 500, 13, seed)
        X = X + [0, 2, 0][seed % 3] * rng.standard_normal((500, 1))
        X[1:] += [0, 0.6][seed % 2] * X[:-1]
        X[rng.integers(500, size=seed)] *= 9
        padded = laid_out(X, y, model=model)
        shortest = padded.options.model.min_size(512, 13)
        narrow = {"width": padded.record.width, "shortest": shortest, "padded": False}
        plan = dataclasses.replace(padded.config.plan, **narrow)
        rows, config = padded.narrowed(padded.rows).copy(), padded.config._replace(plan=plan)
        assert rows.shape[1] < padded.rows.shape[1]
        ours = detect.search(padded)
        exact = detect.search(dataclasses.replace(padded, rows=rows, config=config))
        np.testing.assert_array_equal(ours.points, exact.points)
        np.testing.assert_allclose([*ours.gains, ours.gamma], [*exact.gains, exact.gamma], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("model", CORE)
def test_segment_hides_its_padding(model, platform):
    X, y, *_ = simulate(model, 500, 13)
    result = dcdp.detect(X, y, model=model)

    def cost(X):
        fit = dcdp.segment(X, y, model=model, max_changes=len(result.gains), platform=platform)
        return fit.cost, fit

    gradient, fit = brisk_jit(jax.grad(cost, has_aux=True), model)(np.float32(X))
    assert listed(fit) == result.change_points.tolist()
    np.testing.assert_allclose(fit.params, result.params, rtol=1e-3, atol=1e-3)
    assert gradient.shape == X.shape and np.isfinite(gradient).all() and np.any(gradient)
