"""The search may not grow unnoticed. Lower these counts when it shrinks."""

import jax
import pytest

from benchmarks.scoreboard import size

OPERATIONS = {"mean": 8005, "regression": 8005, "precision": 6479}
COUNTED_WITH = "0.10.2"
CONSTANTS = 189


@pytest.mark.parametrize("model", OPERATIONS)
def test_the_search_traces_no_more_operations(model, on_cpu):
    # Another version of jax traces its own functions in a few more or fewer.
    margin = 1 if jax.__version__ == COUNTED_WITH else 1.15
    assert size.operations(model) <= margin * OPERATIONS[model]


def test_the_statistics_hold_no_more_constants():
    assert sum(size.constants()) <= CONSTANTS
