"""Timing, tables and child processes."""

import contextlib
import multiprocessing
import os
import platform
import statistics
import sys
import time
import warnings
from pathlib import Path

import jax

import dcdp_jax as dcdp

ROOT = Path(__file__).parents[2]
# The first searches of a process run programs that compile quickly, and the next one replaces them.
WARM_UP = 6


def results_folder():
    """Where pictures and JSON go. Git ignores it."""
    folder = Path(__file__).parents[1] / "results"
    folder.mkdir(exist_ok=True)
    return folder


def hardware():
    """The processor, the version of jax and its default device, in words."""
    chip = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        chip = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip(" \t:")
    device = jax.devices()[0].device_kind
    return f"{chip}, {os.cpu_count()} cores; jax {jax.__version__} on {device}"


def announce():
    """Print the `hardware`, and keep expected warnings out of the tables."""
    warnings.simplefilter("ignore", dcdp.DCDPWarning)
    print(hardware(), flush=True)


def heading(*columns):
    """Start a Markdown table."""
    print()
    line(*columns)
    line(*["---"] * len(columns))


def line(*cells):
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def duration(seconds):
    """A time with three significant digits."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def timed(work):
    """The seconds that one call takes until its result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def warm(work, seconds=2.0, untimed=WARM_UP):
    """The median time of the calls that fit in about `seconds`; at least three."""
    for _ in range(untimed):
        work()
    times = []
    while len(times) < 3 or sum(times) < seconds and len(times) < 200:
        times.append(timed(work)[0])
    return statistics.median(times)


def peak_bytes():
    """The most memory that this process has held, the interpreter and the data included."""
    import resource  # Windows lacks it

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _relay(pipe, produce, arguments):
    os.environ["DCDP_CACHE"] = "off"  # so that a first call is one
    warnings.simplefilter("ignore")
    pipe.send(None)
    try:
        for item in produce(*arguments):
            pipe.send(item)
    except ImportError as error:
        pipe.send(f"skipped: {error.name} is not installed")
    except Exception as error:
        pipe.send(f"failed: {type(error).__name__}")


def in_child(produce, *arguments, limit=3600.0):
    """What a generator yields in a fresh process within `limit` seconds, and why it stopped."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_relay, args=(theirs, produce, arguments))
    child.start()
    theirs.close()
    items, why = [], f"over {limit:g} s"
    try:
        ours.recv()
        deadline = time.monotonic() + limit
        while (left := deadline - time.monotonic()) > 0 and ours.poll(left):
            if isinstance(item := ours.recv(), str):
                return items, item
            items.append(item)
    except EOFError:
        child.join()
        why = f"crashed ({child.exitcode})" if child.exitcode else ""
    finally:
        child.kill()
        child.join()
    return items, why


def once_in_child(produce, *arguments):
    """The single item that a generator yields in a fresh process."""
    items, why = in_child(produce, *arguments)
    if not items:
        raise SystemExit(f"{produce.__name__}{arguments} {why}")
    return items[0]
