"""Exact answers, against which a particle filter and its error bars can be checked."""

from ._grid import Exact, additive, filtered, log_likelihood, predicted, smoothed
from ._kalman import Kalman, kalman

__all__ = [
    "Exact",
    "Kalman",
    "additive",
    "filtered",
    "kalman",
    "log_likelihood",
    "predicted",
    "smoothed",
]
