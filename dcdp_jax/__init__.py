"""Change points in high-dimensional series, by Divide and Conquer Dynamic Programming on JAX.

The method is that of Li, Wang and Rinaldo (ICML 2023). Start with `detect`, or with `segment`
inside a JAX program.
"""

from . import datasets, metrics, models
from ._host.cross_validation import CrossValidation, cross_validate
from ._host.detect import detect
from ._host.many import detect_many
from ._host.path import PenaltyPath, penalty_path
from ._host.result import Result
from ._host.stages import CostTable, cost_table, divide, refine
from ._host.warning import DCDPWarning
from ._pipeline.segment import Segmentation, segment
from ._pipeline.status import Status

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
