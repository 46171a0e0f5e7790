"""The model protocol, and built-in models that run on every array library."""

from ._autoregressive import PoissonAutoregression, StochasticVolatility
from ._finite_state import FiniteState
from ._growth import NonlinearGrowth
from ._linear_gaussian import LinearGaussian
from ._protocol import Model

__all__ = [
    "FiniteState",
    "LinearGaussian",
    "Model",
    "NonlinearGrowth",
    "PoissonAutoregression",
    "StochasticVolatility",
]
