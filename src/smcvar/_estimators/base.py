"""What every estimator provides.

An estimator follows the filter with a state of its own, and is asked about *flows*: an array
of shape (steps, 1 + k, N), whose row 0 is the weights W and whose other rows are v = W (h − W·h),
one for each component of a test function h. The variance of the weighted mean of h is a quadratic
form in v, and that of the log-likelihood comes from the same form in W.

A run calls `_update` at each resampling, `_note` on the steps up to the next one, and `_read` on a
block of notes. Every method is pure, so that the same code serves a loop, a stream and a scan.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

from .._backend import Array, Backend, Flags
from .._inputs import states
from .._inputs.states import States
from .._kernels.transition import Context, Move, Reliance

EstimatorState: TypeAlias = Any
"""A tree of arrays that only its own estimator looks into."""
Note: TypeAlias = Any
"""Likewise: what an estimator keeps of one step until it is read."""

_BLOCK_PARTICLES = 2**17  # with their weights and flows, about what a processor's cache holds
_BLOCK_BYTES = 2**26  # a block then never rivals a large filter's own memory
_COPIES = 2  # a block holds each row as it came, and as a flow
_LONGEST_BLOCK = 64  # the cost of reading is then a few percent, and a fault is soon found


class Variance(NamedTuple):
    """A plain variance, not multiplied by N, and the estimator's own flags on it."""

    value: Array
    flags: Array
    crowding: Array | None = None
    """For a mean, from an estimator that counts its ancestors; see `leverage.corrected`."""
    degrees: Array | None = None
    """For the log-likelihood, the degrees of freedom, if the estimator knows them."""


class Variances(NamedTuple):
    """All that an estimator says of a step, or with time first of a block of steps."""

    means: Variance
    """An entry for each of the rows v."""
    likelihood: Variance
    """Of the log-likelihood so far."""


def common_flags(backend: Backend, means: Array, likelihood: Array, flags: Flags) -> Variances:
    """The variances of a step, for an estimator whose flags apply to them all alike."""
    each = backend.zeros(tuple(likelihood.shape), backend.index) | flags
    return Variances(
        means=Variance(value=means, flags=backend.xp.broadcast_to(each[:, None], means.shape)),
        likelihood=Variance(value=likelihood, flags=each),
    )


def shifted(backend: Backend, earlier: Array, block: Array) -> Array:
    """Return, for each step of a block, the value at the step before."""
    if block.shape[0] == 1:
        return earlier[None, ...]
    return backend.xp.concat([earlier[None, ...], block[:-1, ...]])


def cached_block(n: int) -> int:
    """Return the most steps of N particles that a block can hold without leaving the cache."""
    return max(2, min(_LONGEST_BLOCK, _BLOCK_PARTICLES // n))


def steps_that_fit(context: Context, *averaged: States) -> int:
    """Return the steps of a block, which are fewer than the context allows for wide states."""
    rows = _COPIES * (1 + sum(map(states.width, averaged)))
    room = _BLOCK_BYTES // (rows * context.n * context.backend.itemsize)
    return max(1, min(context.block, context.length or room, room))


class Estimator(ABC):
    """The base of `Sweep`, `Genealogy`, `Backward`, `Paris` and `TermByTerm`."""

    @property
    def _needs_density(self) -> bool:
        """Whether it uses the backward kernel, whose theory is for multinomial resampling."""
        return True

    @property
    @abstractmethod
    def _published(self) -> bool:
        """Whether it is from the literature, and so must keep its formula exactly."""

    @property
    def _reliance(self) -> Reliance:
        """What becomes of its variances if `log_transition` is found wrong."""
        return Reliance.FULL if self._needs_density else Reliance.NONE

    @property
    def _chooses_rank(self) -> bool:
        return getattr(self, "rank", None) == "auto"

    def _resolve(self) -> "Estimator":
        """The estimator that does the work for these settings."""
        return self

    def _refuse_early(self, context: Context) -> None:  # noqa: B027
        """Raise before any particle is drawn, if it is already plain that N is too large."""

    def _block_size(self, backend: Backend, n: int) -> int:
        """Say how many steps it is best to read at once."""
        return cached_block(n)

    @abstractmethod
    def _start(self, context: Context, particles: States) -> EstimatorState:
        """The state for a cloud of independent particles."""

    @abstractmethod
    def _update(
        self, context: Context, state: EstimatorState, move: Move
    ) -> tuple[EstimatorState, Flags]:
        """The state after a move, and any fault. Without resampling it stays as it is."""

    @abstractmethod
    def _note(
        self, context: Context, state: EstimatorState, flows: Array
    ) -> tuple[EstimatorState, Note]:
        """Take note of a step. Only the last step before each resampling must be noted."""

    def _read(
        self, context: Context, state: EstimatorState, notes: Note, resampled: Array, own: int
    ) -> tuple[EstimatorState, Variances]:
        """Turn the next notes, stacked with time first, into variances.

        `resampled` says which notes began a generation. The first `own` of the rows v are those
        of the particles themselves, and only they may bear on the log-likelihood's variance.
        """
        return state, notes

    def _read_aside(self, context: Context, state: EstimatorState, notes: Note) -> Variance:
        """Read the means of notes that leave no trace, such as those of the predictor."""
        return notes.means

    def _measure(self, context: Context, state: EstimatorState, flows: Array) -> Variance:
        """Return the variance of each mean at the present step, as a block of one."""
        return self._read_aside(context, state, self._note(context, state, flows)[1])

    @abstractmethod
    def _covariances(self, context: Context, state: EstimatorState, flows: Array) -> Array:
        """The covariance of each mean with the log-likelihood, likewise."""
