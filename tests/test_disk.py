"""Programs on disk, in real processes: what goes wrong there costs a compilation and no more."""

import json
import os
import pickle
import shutil
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import CHANGES, MODELS, in_child, series, x64

import dcdp_jax as dcdp
from dcdp_jax._calls import compile_cache, disk, programs

PRELUDE = """
import json, os, sys, jax, numpy as np, dcdp_jax as dcdp
from cases import series
traced = []
def listen(event, _, fun_name="", **__):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        traced.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
before = dict(jax.config.values)
"""
# Two small programs. All programs take the same way to the disk and back.
STAGES = """
table = dcdp.cost_table(series("mean")[0], grid_size=9)
answer = table.costs.tobytes().hex(), dcdp.divide(table, 500.0).tolist()
"""
SEARCH = """
X = series("precision")[0].astype("f")
X[7] = 12345.678
result = dcdp.detect(X, model="precision")
answer = [a.tolist() for a in (result.change_points, result.gains, result.params)]
"""
REPORT = """
assert before == jax.config.values
print(json.dumps([answer, sum("cholesky" not in name for name in traced)]))
"""


def run(folder, script=STAGES, first="", **environment):
    """The answer of a fresh process, and how many programs it had to trace."""
    environment = {"DCDP_CACHE": str(folder), "JAX_COMPILATION_CACHE_DIR": ""} | environment
    return json.loads(in_child(PRELUDE + first + script + REPORT, **environment).stdout)


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    answer, traced = run(folder)
    assert traced and files(folder)
    return folder, answer


@pytest.fixture
def filled(first, tmp_path):
    """A folder with the programs of `STAGES`, and their answer."""
    return shutil.copytree(first[0], tmp_path / "cache"), first[1]


def test_a_second_process_traces_nothing_and_no_entry_holds_data(tmp_path):
    answer, traced = run(tmp_path, SEARCH)
    assert answer[0] == CHANGES and traced >= 10
    assert run(tmp_path, SEARCH) == [answer, 0]
    kept = b"".join(map(Path.read_bytes, files(tmp_path)))
    row = series("precision")[0][3].astype("f").tobytes()
    assert len(kept) > 1e6 and np.float32(12345.678).tobytes() not in kept and row not in kept


@pytest.mark.slow
def test_a_batch_is_kept(tmp_path):
    script = """
Xs = [series("mean", seed)[0] for seed in range(40)]
answer = [result.gains.tolist() for result in dcdp.detect_many(Xs)]
"""
    answer, traced = run(tmp_path, script)
    assert traced and run(tmp_path, script) == [answer, 0]


@pytest.mark.slow
def test_programs_from_jaxs_own_cache_spoil_no_entry(first, tmp_path):
    jaxs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    jaxs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    run("off", **jaxs)
    assert files(tmp_path / "jax") and run(tmp_path / "ours", **jaxs)[0] == first[1]
    assert run(tmp_path / "ours")[0] == first[1]


def flip_a_bit(folder):
    for path in files(folder):
        body = bytearray(path.read_bytes())
        body[len(body) // 2] ^= 1
        path.write_bytes(body)


def swap_entries(folder):
    one, other = files(folder)
    bodies = one.read_bytes(), other.read_bytes()
    one.write_bytes(bodies[1]), other.write_bytes(bodies[0])


def halve_all_files(folder):
    for path in files(folder):
        os.truncate(path, path.stat().st_size // 2)


def scramble_all_files(folder):
    for path in files(folder):
        path.write_bytes(np.random.default_rng(0).bytes(path.stat().st_size))


@pytest.mark.slow
@pytest.mark.parametrize("damage", [flip_a_bit, swap_entries, halve_all_files, scramble_all_files])
def test_damage_costs_one_compilation(filled, damage):
    folder, expected = filled
    damage(folder)
    answer, traced = run(folder)
    assert answer == expected and traced
    assert run(folder) == [expected, 0]


@pytest.mark.slow
def test_a_full_disk_costs_a_compilation(first, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))"
    assert run(tmp_path, first=limit.format(4000))[0] == first[1] and not files(tmp_path)
    answer, traced = run(tmp_path)
    assert answer == first[1] and traced and run(tmp_path) == [answer, 0]


@pytest.mark.slow
def test_a_home_that_cannot_be_written_costs_a_compilation(first, tmp_path):
    (home := tmp_path / "home").touch()  # a file stops even root
    assert run("", HOME=str(home), XDG_CACHE_HOME="")[0] == first[1]
    assert files(tmp_path) == [home]


@pytest.mark.slow
def test_eight_processes_write_at_once(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        answers = [answer for answer, _ in pool.map(run, [tmp_path] * 8, [SEARCH] * 8)]
    assert answers == answers[:1] * 8 and run(tmp_path, SEARCH) == [answers[0], 0]


@pytest.mark.parametrize("opened", ["", "..", "dcdp-programs"])
def test_a_folder_that_others_can_write_is_not_read(tmp_path, monkeypatch, caplog, opened):
    monkeypatch.setenv("DCDP_CACHE", str(folder := tmp_path / "cache"))
    disk.write("key", b"body")
    assert disk.read("key") == b"body"
    (folder / opened).chmod(0o707)
    assert disk.read("key") is None and "other users have access" in caplog.text
    (folder / opened).chmod(0o700)
    assert disk.read("key") == b"body"


def test_another_users_folder_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setenv("DCDP_CACHE", str(tmp_path))
    disk.write("key", b"body")
    if os.geteuid() == 0:
        os.chown(disk.folder(), 1234, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 1234)
    assert disk.read("key") is None


def test_the_variable_moves_the_folder_or_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DCDP_CACHE", "off")
    disk.write("key", b"body")
    assert disk.read("key") is None and not files(tmp_path)
    monkeypatch.delenv("DCDP_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    disk.write("key", b"body")
    assert disk.read("key") == b"body" and files(tmp_path)


@pytest.mark.parametrize(
    ("group", "listed", "members", "private"),
    [
        ("ada", ["ada"], [], True),  # umask 002
        ("ada", [], [], True),  # the same under a directory service
        ("users", ["ada"], ["ada"], True),  # a notebook's container
        ("users", [], [], False),
        ("users", ["ada", "bob"], [], False),
        ("ada", ["ada"], ["bob"], False),
    ],
)
def test_a_group_may_write_only_if_it_is_the_users_own(
    tmp_path, monkeypatch, group, listed, members, private
):
    grp, pwd = map(pytest.importorskip, ["grp", "pwd"])
    entry, number = types.SimpleNamespace, tmp_path.stat().st_gid
    monkeypatch.setattr(pwd, "getpwuid", lambda _: entry(pw_name="ada"))
    monkeypatch.setattr(pwd, "getpwall", lambda: [entry(pw_name=a, pw_gid=number) for a in listed])
    monkeypatch.setattr(grp, "getgrgid", lambda _: entry(gr_name=group, gr_mem=members))
    monkeypatch.setattr(disk, "_is_own_group", disk._is_own_group.__wrapped__)
    monkeypatch.setenv("DCDP_CACHE", str(tmp_path / "cache"))
    tmp_path.chmod(0o2775)
    disk.write("key", b"body")
    assert disk.read("key") == (b"body" if private else None)
    monkeypatch.setattr(os, "listxattr", lambda _: ["system.posix_acl_access"], raising=False)
    assert disk.read("key") is None


def test_an_entry_is_one_file_and_readers_see_it_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("DCDP_CACHE", str(tmp_path))
    bodies = [bytes([k]) * 200_000 for k in range(4)]

    def turns(body):
        return {disk.write("key", body) or disk.read("key") for _ in range(25)}

    with ThreadPoolExecutor(4) as pool:
        assert set().union(*pool.map(turns, bodies)) <= set(bodies)
    assert list(disk.folder().iterdir()) == [disk.folder() / "key"]


def test_those_read_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setenv("DCDP_CACHE", str(tmp_path))
    monkeypatch.setattr(disk, "_MOST_BYTES", 2_000_000)
    for k in range(50):
        disk.write(str(k), bytes(100_000))
        os.utime(disk.folder() / str(k), (k, k))  # a file system's clock may tick slowly
        assert disk.read("0")
    assert disk.read("49") and not disk.read("1")
    assert sum(path.stat().st_size for path in files(tmp_path)) < 2_000_000


@pytest.fixture
def written(tmp_path, monkeypatch):
    """The keys under which programs are written from now on, by a process that holds none."""
    keys, write = [], disk.write
    monkeypatch.setenv("DCDP_CACHE", str(tmp_path))
    monkeypatch.setattr(disk, "write", lambda key, body: (keys.append(key), write(key, body)))
    monkeypatch.setattr(compile_cache, "_slots", type(compile_cache._slots)())
    return keys


@pytest.mark.slow
def test_each_thing_that_a_program_depends_on_has_its_own_entry(written, monkeypatch):
    def table(model="mean", **options):
        compile_cache.clear()
        before = len(written)
        dcdp.cost_table(series("mean")[0], model=model, **{"grid_size": 3} | options)
        return len(written) - before

    assert (table(), table(), table(lam=2.0), table(grid_size=4)) == (1, 0, 0, 1)
    y = series("regression")[1]
    assert [table(dcdp.models.Regression(own), y=y) for own in (True, False, True)] == [1, 1, 0]
    with x64():
        assert table() == 1
    with jax.default_device(jax.devices("cpu")[1]):
        assert (table(), table()) == (1, 0)
    with jax.default_matmul_precision("bfloat16"):
        assert table() == 1
    monkeypatch.setattr(programs, "_machine", programs._machine.__wrapped__)
    for target, name, value in (
        (programs, "_SOURCE", "edited"),
        (programs, "_processor", lambda: "another"),
        (jax, "__version__", "99"),
    ):
        monkeypatch.setattr(target, name, value)
        assert table() == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX2")
    assert table() == 1


def test_no_program_of_a_users_code_is_kept(written):
    class Longer(dcdp.models.Mean):
        pass

    for name, model in (
        ("custom", MODELS["custom"]),
        ("smooth", MODELS["smooth"]),
        ("mean", Longer()),
    ):
        assert dcdp.cost_table(*series(name), model=model, grid_size=2).costs.shape == (4, 4)
    assert not written


@pytest.mark.slow
def test_an_entry_that_xla_refuses_is_compiled_again(written):
    X = np.repeat([0.0, 5.0], 10)
    gains, keys = dcdp.detect(X).gains, set(written)
    for key in keys:
        entry = pickle.loads(disk.read(key))
        spoilt = entry._replace(serialised=(b"no program", *entry.serialised[1:]))
        disk.write(key, pickle.dumps(spoilt))
    compile_cache.clear(), written.clear()
    np.testing.assert_array_equal(dcdp.detect(X).gains, gains)
    assert written and set(written) <= keys
