"""The one warning class of the package."""

import sys
import warnings


class DCDPWarning(UserWarning):
    """The answer stands, but something about the data or the search deserves a look."""


def warn(message: str) -> None:
    """Issue a `DCDPWarning` at the first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dcdp_jax."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DCDPWarning, stacklevel=level)
