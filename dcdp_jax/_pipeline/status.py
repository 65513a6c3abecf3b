"""How a search ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Segmentation.status`. If several apply, the lowest above 0 is reported.

    >>> import dcdp_jax as dcdp
    >>> dcdp.Status(3).message
    'The search found more than max_changes changes, and only the first are listed. Raise it.'
    """

    SUCCESS = 0
    NOT_FINITE = 1
    INVALID_INPUT = 2
    TOO_MANY_CHANGES = 3
    CROWDED_GRID = 4
    NOT_CONVERGED = 5
    NOT_SETTLED = 6

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The search succeeded.",
    Status.NOT_FINITE: "The data hold a NaN or an infinity. Drop or fill those rows.",
    Status.INVALID_INPUT: (
        "A weight, the penalty or l1 is negative or not finite, false_alarm is not between 0 and "
        "1, too few rows have weight, or y holds a value that the model cannot take. Correct that "
        "input."
    ),
    Status.TOO_MANY_CHANGES: (
        "The search found more than max_changes changes, and only the first are listed. Raise it."
    ),
    Status.CROWDED_GRID: (
        "The changes lie too close together for the grid, so some may be missed. Raise grid_size. "
        "With the default grid and penalty, raise max_changes instead."
    ),
    Status.NOT_CONVERGED: (
        "A fit did not converge or gave a loss that is not finite, so the changes may be off. "
        "Raise min_size, drop nearly collinear columns, or turn on jax_enable_x64."
    ),
    Status.NOT_SETTLED: (
        "The search ended before the noise level and the changes agreed, so weak changes may be "
        "false or missing. Try a model that fits the series better, or pass n_changes."
    ),
}
