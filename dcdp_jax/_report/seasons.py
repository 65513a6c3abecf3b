"""What to say about seasons: which to pass, that one changes, or that it may pass for a change."""

import datetime

import numpy as np

from .._covariates.controls import Controls
from .._covariates.harmonics import clearness
from .._input.problem import Problem
from .._input.seasons import Period, spelled, usual_step
from .._pipeline.run import Outcome
from .columns import MOST_ROWS, column_names, listed, row_name

_DAY = datetime.timedelta(days=1)
_CALENDAR = 1 / 24, 1.0, 7.0, 365.25  # days
_OVERTONES = 4  # the strongest wave of a season is taken to be one of its first so many
_SLIP = 0.3  # waves, by which a measured cycle may have drifted off the true one in the end
_BLOCKS = (8, 32)  # of whole cycles, among which a season is compared
_ODDS = 9.0  # against a steady season's passing for one that changes
_MATERIAL = 0.5  # noise deviations, by which it must change
_SHARED = 2.0  # a change is confounded if it would be so much clearer were the effects known
_FEW_CYCLES = 5  # in fewer, a step in the season needs hardly more changes than those two
_COINCIDENCE = 0.02  # the chance with which two changes may lie a whole period apart


def _period(problem: Problem, length: float, seen: int) -> Period:
    """The likely period behind a cycle of this length, as measured on so many rows."""
    labels, slip = problem.labels, _SLIP * length / seen
    rows = problem.original(np.array([0, problem.n - 1]))
    if labels is None or labels.times is None:
        length *= np.ptp(rows) / (problem.n - 1)
        whole = [k * length for k in range(1, _OVERTONES + 1) if k * length * slip < 0.05]
        return next(
            (round(a) for a in whole if abs(round(a) / a - 1) < slip), float(f"{length:.4g}")
        )
    days = labels.days()
    span, step = np.nanmax(days) - np.nanmin(days), usual_step(days)
    length *= span / (problem.n - 1)
    slip += abs(1 - step * (problem.n - 1) / span) / 4  # gaps blur a cycle that is counted in rows
    for period in _CALENDAR:
        waves = np.arange(1, _OVERTONES + 1)
        if period <= (span + 2 * step) / 2 and np.any(abs(waves * length / period - 1) < slip):
            return _DAY * period
    return _DAY * float(f"{length:.4g}")


def remedy(problem: Problem, length: float) -> str:
    """The argument that takes out a cycle of about so many rows, beside the seasons given."""
    given, new = problem.options.seasons, _period(problem, length, min(problem.n, MOST_ROWS))
    if new in given:
        return f"The season {spelled(new)} does not take it out, so its pattern may change."
    argument = ", ".join(map(spelled, (*given, new)))
    return f"Pass seasons=[{argument}]; if you know the exact period, use that."


def _shift(
    left: np.ndarray, turns: np.ndarray, period: float, blocks: int
) -> tuple[int, np.ndarray]:
    """Where the first waves of a season differ most in residuals (c, m); and in which columns."""
    numbers = np.arange(1, np.clip((period + 1) // 2, 2, _OVERTONES))[:, None]
    waves, m = np.exp(2j * np.pi * (numbers * turns)), len(turns)
    bounds = np.arange(blocks + 1) * m // blocks
    parts = [slice(*ends) for ends in zip(bounds, bounds[1:], strict=False)]
    sizes = np.array([np.sqrt(np.mean(left[:, part] ** 2, axis=1)) + 1e-30 for part in parts])
    left = left / np.repeat(sizes.T, np.diff(bounds), axis=1)
    sums = np.array([left[:, part] @ waves[:, part].T for part in parts])
    # The noise at each frequency shows between neighbouring blocks, and a lasting shift does not.
    noise = np.maximum(np.mean(np.abs(np.diff(sums, axis=0)) ** 2, axis=0) / 4, m / blocks / 8)
    running, count = np.cumsum(sums - sums.mean(axis=0), axis=0)[:-1], np.arange(1, blocks)
    size = (count * (blocks - count) / blocks)[:, None, None]
    squares = np.sum(np.abs(running) ** 2 / (size * noise), axis=2)
    clear = clearness(squares[..., None], 2 * len(waves), _ODDS + np.log(len(left)))
    moves = np.sqrt(2 * np.sum(np.abs(running / size * blocks / m) ** 2, axis=2))
    best, column = np.unravel_index(np.argmax(clear), clear.shape)
    own = left[column] * (running[best, column].conj() @ waves).real
    ahead, rows = np.cumsum(own - own.mean())[:-1], np.arange(1, m)
    changed = np.flatnonzero((clear[best] > 1) & (moves[best] > _MATERIAL))
    return int(np.argmax(ahead / np.sqrt(rows * (m - rows)))) + 1, changed


def _changing(
    problem: Problem, controls: Controls, index: np.ndarray, left: np.ndarray
) -> list[str]:
    names, texts = column_names(problem)[-len(left) :], []
    for k, period in enumerate(controls.form.periods):
        blocks = min(int(problem.n / period), len(index) // _BLOCKS[0], _BLOCKS[1])
        if blocks < _BLOCKS[0]:
            continue
        row, changed = _shift(left, controls.known.turns[k, index], period, blocks)
        texts += [
            f"The season {spelled(problem.options.seasons[k])} changes its pattern in "
            f"{listed([names[j] for j in changed])}, most of all near "
            f"{row_name(problem, index[row])}. One pattern is fitted to all rows, so that is not "
            "reported as a change. If it grows with the level, take logarithms; otherwise search "
            "the two parts separately."
        ] * bool(changed.size)
    return texts


def _echoes(problem: Problem, controls: Controls, points: np.ndarray) -> list[str]:
    """Two changes at one phase of a long season, which may be a step in the season itself."""
    pairs = len(points) * (len(points) - 1) / 2
    for k, period in enumerate(controls.form.periods):
        if 0 < 3 * pairs / period < _COINCIDENCE and problem.n < _FEW_CYCLES * period:
            turns = controls.known.turns[k, points]
            near = np.abs((turns[:, None] - turns + 0.5) % 1 - 0.5) * period < 1.5
            if (found := np.argwhere(near & (points[:, None] + period / 2 < points))).size:
                first, second = (row_name(problem, row) for row in points[found[0]])
                return [
                    f"The changes at {first} and {second} lie at the same phase of the season "
                    f"{spelled(problem.options.seasons[k])}, so the data cannot tell them from a "
                    "step in that season. More cycles would settle it."
                ]
    return []


def doubts(problem: Problem, outcome: Outcome) -> list[str]:
    """What the covariates and seasons give cause to warn about."""
    if (controls := problem.controls) is None:
        return []
    points = np.asarray(outcome.points)[: outcome.facts[0]]
    covariates = len(controls.units.scale)
    spent = covariates + 2 * controls.fit.chosen.sum()
    if covariates and 2 * spent > problem.n:
        return [
            f"The covariates and seasons have {spent} coefficients for {problem.n} rows, so they "
            "can pass for most changes. Pass fewer of them, or more rows."
        ]
    heeded = controls.fit.points
    unheeded = ~np.isin(points, heeded) & (len(heeded) < len(points)) | controls.gaps
    if not (controls.form.periods or covariates and unheeded.any()):
        return []
    index, seen = controls.examined(points, MOST_ROWS)
    shared = unheeded & (seen.joint < 1) & (seen.alone > _SHARED * seen.joint)
    effects = ["the seasons"] * bool(controls.form.periods) + ["the covariates"] * bool(covariates)
    places = listed([row_name(problem, row) for row in points[shared]])
    confounded = [
        f"The data cannot tell a change at {places} "
        f"from the effect of {' and '.join(effects)}: with that fitted anew, it does not stand "
        "out. See its interval in effects(). A longer series, or fewer slow effects, would help."
    ] * bool(shared.any())
    return _changing(problem, controls, index, seen.left) + (
        _echoes(problem, controls, points) or confounded
    )
