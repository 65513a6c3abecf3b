"""The launches and waits of one call, read from the text of a CUDA executable."""

import collections
import re
from typing import NamedTuple

from .loop_counts import Tests, number_of

_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%\S+ = .*? ([a-z-]+)\((?:%|\)|\d|/\*)")
# These name or forward buffers. Any other instruction is a kernel, a library call or a copy.
_FREE = {
    "add-dependency",
    "after-all",
    "async-done",
    "bitcast",
    "constant",
    "copy-done",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}


class Work(NamedTuple):
    """What one call asks of the device."""

    launches: float
    passes: float  # of loops whose length the data decide; the host waits before each
    waits: float  # those, the test that ends each such loop, and the branches


def _computations(text):
    """The lines of each computation by name, and the name of the one that is called first."""
    heads = re.findall(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", text, re.MULTILINE)
    entry = next(name for first, name, _ in heads if first)
    return {name: lines.splitlines() for _, name, lines in heads}, entry


def _callees(line, *keys):
    for key in keys:
        for names in re.findall(rf"\b{key}=(\{{[^}}]*\}}|%[\w.-]+)", line):
            yield from re.findall(r"%([\w.-]+)", names)


def work_of(text, tests, by_loop=None):
    """The `Work` of an executable whose numbered loops and branches have these `Tests`.

    A counter in `by_loop` gets the waits of each, by its number.
    """
    (computations, entry), total = _computations(text), collections.Counter()
    by_loop = collections.Counter() if by_loop is None else by_loop

    def decided(line):
        number = number_of(re.search(r'op_name="([^"]*)', line)[1])
        if number is None:
            raise ValueError(f"The data decide a loop or branch that has no number: {line}")
        return number, tests.get(number, Tests(0, 0))

    def run_loop(line, times):
        if fixed := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return run(*_callees(line, "body"), times * int(fixed[1]))
        number, (held, failed) = decided(line)
        passes = times * held / (failed or 1)
        total["passes"] += passes
        by_loop[number] += passes + times
        run(*_callees(line, "condition"), passes + times)
        run(*_callees(line, "body"), passes)

    def run_branch(line, times):
        number, (held, failed) = decided(line)
        by_loop[number] += times
        no, yes = _callees(line, "branch_computations", "false_computation", "true_computation")
        share = held / (held + failed or 1)
        run(no, times * (1 - share))
        run(yes, times * share)

    def run(name, times):
        for line in computations[name] if times else ():
            kind = found[1] if (found := _INSTRUCTION.match(line)) else "constant"
            if kind == "while":
                run_loop(line, times)
            elif kind == "conditional":
                run_branch(line, times)
            elif kind == "call":
                run(*_callees(line, "to_apply"), times)
            elif kind not in _FREE:
                total["launches"] += times

    run(entry, 1)
    return Work(total["launches"], total["passes"], by_loop.total())
