"""Change points in high-dimensional series, by Divide and Conquer Dynamic Programming on JAX.

The method is that of Li, Wang and Rinaldo (ICML 2023). Start with `detect`, or with `segment`
inside a JAX program.
"""

from . import datasets, metrics, models
from ._calls.cross_validation import CrossValidation, cross_validate
from ._calls.detect import detect
from ._calls.many import detect_many
from ._calls.path import penalty_path
from ._calls.segment import segment
from ._calls.stages import CostTable, cost_table, divide, refine
from ._input.warning import DCDPWarning
from ._pipeline.segment import Segmentation
from ._pipeline.status import Status
from ._report.path import PenaltyPath
from ._report.result import Result

__version__ = "0.1.0"

__all__ = [
    "CostTable",
    "CrossValidation",
    "DCDPWarning",
    "PenaltyPath",
    "Result",
    "Segmentation",
    "Status",
    "cost_table",
    "cross_validate",
    "datasets",
    "detect",
    "detect_many",
    "divide",
    "metrics",
    "models",
    "penalty_path",
    "refine",
    "segment",
]
