"""What may change: the built-in models, and the protocol for writing others."""

from ._distribution import Distribution
from ._gaussian import Gaussian
from ._glm import Logistic, Poisson
from ._graph import Graph
from ._mean import Mean
from ._precision import Precision
from ._protocol import Model
from ._regression import Regression
from ._smooth import Smooth
from ._trend import Trend
from ._var import VAR

__all__ = [
    "Distribution",
    "Gaussian",
    "Graph",
    "Logistic",
    "Mean",
    "Model",
    "Poisson",
    "Precision",
    "Regression",
    "Smooth",
    "Trend",
    "VAR",
]
