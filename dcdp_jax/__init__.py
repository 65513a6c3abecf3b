"""Change points in high-dimensional series, by Divide and Conquer Dynamic Programming on JAX.

The method is that of Li, Wang and Rinaldo (ICML 2023). Start with `detect`, or with `segment`
inside a JAX program. `Monitor` and `online` watch a stream as it arrives.
"""

import importlib
from typing import TYPE_CHECKING

from . import datasets, metrics, models
from ._calls.cross_validation import CrossValidation, cross_validate
from ._calls.detect import detect
from ._calls.many import detect_many
from ._calls.monitor import Alert, Monitor
from ._calls.online import online
from ._calls.path import penalty_path
from ._calls.segment import segment
from ._calls.stages import CostTable, cost_table, divide, refine
from ._online.stream import Signal
from ._pipeline.segment import Segmentation
from ._pipeline.status import Status
from ._report.path import PenaltyPath
from ._report.result import Result
from ._runtime.warning import DCDPWarning

__version__ = "0.2.0"

__all__ = [
    "Alert",
    "CostTable",
    "CrossValidation",
    "DCDPWarning",
    "Monitor",
    "PenaltyPath",
    "Result",
    "Segmentation",
    "Signal",
    "Status",
    "cost_table",
    "cross_validate",
    "datasets",
    "detect",
    "detect_many",
    "divide",
    "metrics",
    "models",
    "online",
    "penalty_path",
    "refine",
    "segment",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """scikit-learn is optional and slow to import, so its module loads on first use."""
        if name != "sklearn":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{__name__}.sklearn")
