"""Whether another device gives the CPU's answers."""

import jax
import numpy as np

from ..accuracy.scenarios import answer
from .series import MODELS, draw
from .sides import cpu
from .workers import Figure

CLEAR, HARD = 10, 60  # series of each width
_LEAST_SHARE = 0.95  # of the hard ones. A gain that all but equals the penalty may fall either way.


def _search(name, n, p, seed, hard):
    return answer(*draw(name, n, p, seed, hard), model=MODELS[name], progress=False)


def _verdicts(name, n, cases):
    """The changes in each series, and the first words of each warning."""
    found = {case: _search(name, n, *case) for case in cases}
    return {
        case: (result.change_points.tolist(), [text[:25] for text in warned])
        for case, (result, warned) in found.items()
    }


def _follow_ups(name, n, p):
    """A clear result's answers to further questions, each with how far off it may be."""
    result = _search(name, n, p, 0, False)[0]
    params = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result.params)])
    return {
        "gains": (result.gains, 0.05 * result.gains),  # iterative fits stop at a tolerance
        "params": (params, 0.01 * np.abs(params).max()),
        "p_values": (result.p_values(), 1e-3),
        "confidence_intervals": (result.confidence_intervals(), 1),
        "outliers": (result.outliers, 0),
        "changed_features": (np.array([len(moved) for moved in result.changed_features()]), 0),
    }


def changes(other, name, n, widths):
    """Compare the changes and the warnings on clear and hard series of these widths."""
    cases = {
        hard: [(p, seed, hard) for p in widths for seed in range(HARD if hard else CLEAR)]
        for hard in (False, True)
    }
    with cpu():
        expected = _verdicts(name, n, cases[False] + cases[True])
    for hard, own in cases.items():
        with other():
            found = _verdicts(name, n, own)
        differing = [case for case in own if found[case] != expected[case]]
        same = len(own) - len(differing)
        title = "Hard" if hard else "Clear"
        ok = same >= len(own) * _LEAST_SHARE**hard
        yield Figure(f"{title} series with the same answer", same, f"of {len(own)}", ok)
        for case in differing[:3]:
            both = f"{found[case]}, and on the CPU {expected[case]}"
            yield Figure(f"{title} series {case[1]} of {case[0]} columns", both)


def everything(other, name, n, widths):
    """`changes`, and then the further questions."""
    with cpu():
        expected = _follow_ups(name, n, widths[0])
    yield from changes(other, name, n, widths)
    with other():
        found = _follow_ups(name, n, widths[0])
    differing = [
        question
        for question, (value, slack) in expected.items()
        if value.shape != found[question][0].shape
        or not np.all(np.abs(value - found[question][0]) <= slack)
    ]
    yield Figure("Further answers that differ", ", ".join(differing) or "none", ok=not differing)
