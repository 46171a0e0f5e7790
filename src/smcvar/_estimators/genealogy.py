"""Estimators that trace the ancestors, and need no transition density."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array
from .._kernels.transition import Context, Move
from .._results.flags import MIN_PARTICLES, Flag
from .base import Estimator, Forms, checked_integer
from .lagged import Lagged
from .walk import Rule

_ADAPTIVE_CAP = 100


@dataclass(frozen=True)
class Genealogy(Lagged):
    """Genealogy tracing: sum the test function over each family, and add the squares.

    Parameters
    ----------
    lag : "adaptive", int or None
        How many resampling steps back the families begin. None is the first step (Chan and
        Lai), and an integer a fixed lag (Olsson and Douc). "adaptive" uses the rule of
        `Sweep`, up to 100 steps; that rule is ours, and is measured, not proved.
    corrected : bool
        With ``lag=None``, apply Lee and Whiteley's factor, which removes the bias for γ.
    """

    lag: int | str | None = "adaptive"
    corrected: bool = False

    def __post_init__(self) -> None:
        if self.lag is not None and self.lag != "adaptive":
            lag = checked_integer("lag", self.lag, 0, "'adaptive', None or ")
            object.__setattr__(self, "lag", lag)
        if self.corrected and self.lag is not None:
            raise ValueError(f"corrected=True needs lag=None, got lag={self.lag!r}.")

    @property
    def _needs_density(self) -> bool:
        return False

    @property
    def _rule(self) -> Rule:
        return (
            Rule(1, self.lag, False) if isinstance(self.lag, int) else Rule(1, _ADAPTIVE_CAP, True)
        )

    def _resolve(self) -> Estimator:
        return _WholeGenealogy(bool(self.corrected)) if self.lag is None else self


class _Families(NamedTuple):
    eve: Array
    """Each particle's ancestor at the first step."""
    log_apart: Array
    """The log-probability that resampling alone keeps two given lines apart."""


@dataclass(frozen=True)
class _WholeGenealogy(Estimator):
    """Chan–Lai and Lee–Whiteley, in O(N) a step whatever the time."""

    corrected: bool

    @property
    def _needs_density(self) -> bool:
        return False

    def _start(self, context: Context, particles: Array) -> Any:
        backend, n = context.backend, particles.shape[0]
        return _Families(backend.arange(n), backend.full((), math.log1p(-1 / n)))

    def _update(self, context: Context, state: Any, move: Move) -> tuple[Any, Any]:
        backend, xp = context.backend, context.backend.xp

        def descend() -> _Families:
            apart = state.log_apart + math.log1p(-1 / move.weights.shape[0])
            if move.noise is not None:
                noise = backend.scatter_mean(state.eve[None, :], move.noise[None, :])
                share = backend.sum_squares(noise)[0] * xp.exp(-state.log_apart)
                apart = state.log_apart + xp.log1p(-backend.at_most(share, 0.5))
            return _Families(backend.take(state.eve, move.ancestors), apart)

        return backend.cond(move.resampled, descend, lambda: state), 0

    def _forms(self, context: Context, state: Any, weights: Array, v: Array, cross: bool) -> Forms:
        backend, xp = context.backend, context.backend.xp
        families = backend.scatter_mean(state.eve[None, :], backend.join_rows(weights, v))
        squares, products = (
            backend.sum_squares(families),
            backend.dot(families[1:, :], families[0, :]),
        )
        flags = backend.flag(squares[0] > 1 / MIN_PARTICLES, Flag.COLLAPSE)
        likelihood = squares[0] + xp.expm1(state.log_apart)
        factor = xp.exp(-state.log_apart) if self.corrected else 1.0
        return Forms(factor * squares[1:], factor * products, flags, factor * likelihood, flags)
