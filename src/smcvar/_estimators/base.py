"""What every estimator provides."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

from .._backend import Array
from .._kernels.transition import Context, Move


class Forms(NamedTuple):
    """What an estimator says of the weights W and the rows v = W (h − W·h).

    All are plain variances, not multiplied by N.
    """

    variance: Array
    """Of the weighted mean of each row."""
    cross: Array | None
    """The covariance of each mean with the log-likelihood, if it was asked for."""
    flags: Any
    likelihood: Array
    """The variance of the log-likelihood."""
    likelihood_flags: Any


class Estimator(ABC):
    @property
    def _needs_density(self) -> bool:
        """Whether it uses the backward kernel, whose theory is for multinomial resampling."""
        return True

    @property
    def _chooses_rank(self) -> bool:
        return getattr(self, "rank", None) == "auto"

    def _resolve(self) -> "Estimator":
        """The estimator that does the work for these settings."""
        return self

    def _refuse_early(self, context: Context, n: int) -> None:  # noqa: B027
        """Raise before any particle is drawn, if it is already plain that N is too large."""

    @abstractmethod
    def _start(self, context: Context, particles: Array) -> Any:
        """The state for a cloud of independent particles."""

    @abstractmethod
    def _update(self, context: Context, state: Any, move: Move) -> tuple[Any, Any]:
        """The state after a move, and any fault."""

    @abstractmethod
    def _forms(self, context: Context, state: Any, weights: Array, v: Array, cross: bool) -> Forms:
        """Read the state, without changing it."""

    def _observe(self, context: Context, state: Any, weights: Array, v: Array) -> tuple[Any, Forms]:
        """Take note of a step's weights, once. Here the rows v belong to the particles."""
        return state, self._forms(context, state, weights, v, False)


def checked_integer(name: str, value: Any, least: int, others: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        error = ValueError if isinstance(value, str | float) else TypeError
        raise error(f"{name} must be {others}an integer of at least {least}, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be {others}an integer of at least {least}, got {value}.")
    return int(value)


def check_callable(name: str, value: Any, optional: bool = True) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be callable{' or None' if optional else ''}, got {value!r}.")


def check_name(name: str, value: Any, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, known))}.")


def checked_rank(rank: Any) -> int | str | None:
    if rank is None or (isinstance(rank, str) and rank == "auto"):
        return rank
    return checked_integer("rank", rank, 2, "'auto', None or ")
