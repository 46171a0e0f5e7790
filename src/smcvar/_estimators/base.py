"""The interface between a run and its variance estimator.

An estimator follows the filter with a state of its own, and is asked about *flows*: an array
of shape (steps, 1 + k, N), whose row 0 is the weights W and whose other rows are v = W (h − W·h),
one for each component of a test function h. The variance of the weighted mean of h is a quadratic
form in v, and that of the log-likelihood comes from the same form in W.

A run calls `_update` at each resampling, `_note` on the steps up to the next one, and `_read` on a
block of notes. Every method is pure, so that the same code serves a loop, a stream and a scan.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

from .._backend import Array, Backend, Flags, Tree
from .._inputs import states
from .._inputs.states import States
from .._kernels.transition import Context, Move

EstimatorState: TypeAlias = Tree
"""A tree of arrays that only the estimator looks into."""
Note: TypeAlias = Tree
"""What an estimator keeps of some steps' flows, until their block is turned into variances."""

_BLOCK_BYTES = 2**26  # a block then never rivals a large filter's own memory
_COPIES = 2  # a block holds each row as it came, and as a flow
LONGEST_BLOCK = 64  # the cost of reading is then a few percent, and a fault is soon found


class Variance(NamedTuple):
    """A Monte Carlo variance, not multiplied by N, with the estimator's own flags."""

    value: Array
    flags: Array
    crowding: Array | None = None
    """Σ w² over the ancestors at a mean's lag, if they are counted; see `leverage.corrected`."""
    degrees: Array | None = None
    """The degrees of freedom of a log-likelihood's variance, if the estimator knows them."""


def common_flags(
    backend: Backend, means: Array, likelihood: Array, flags: Flags
) -> tuple[Variance, Variance]:
    """Return the variances of a block, with each step's flags applied to all of them alike."""
    each = backend.zeros(tuple(likelihood.shape), backend.index) | flags
    of_means = backend.xp.broadcast_to(each[:, None], means.shape)
    return Variance(means, of_means), Variance(likelihood, each)


def shifted(backend: Backend, earlier: Array, block: Array) -> Array:
    """Return, for each step of a block, the value at the step before."""
    if block.shape[0] == 1:
        return earlier[None, ...]
    return backend.xp.concat([earlier[None, ...], block[:-1, ...]])


def is_plain_step(backend: Backend, resampled: Array) -> bool:
    """Say whether a block is known to be one step without resampling, as most of a stream's are."""
    return resampled.shape[0] == 1 and backend.on_host and not resampled[0]


def steps_that_fit(context: Context, *averaged: States) -> int:
    """Return the steps of a block, which are fewer than the context allows for wide states."""
    rows = _COPIES * (1 + sum(map(states.width, averaged)))
    room = _BLOCK_BYTES // (rows * context.n * context.backend.itemsize)
    return max(1, min(context.block, context.length or room, room))


class Estimator(ABC):
    """The base class of `Sweep`, `Genealogy`, `Backward`, `Paris` and `TermByTerm`."""

    @property
    def _needs_density(self) -> bool:
        """Say whether the estimator uses the backward kernel, and so the transition density."""
        return True

    @property
    @abstractmethod
    def _published(self) -> bool:
        """Say whether the estimator is from the literature, and must keep its formula exactly."""

    @property
    def _chooses_rank(self) -> bool:
        return getattr(self, "rank", None) == "auto"

    def _resolve(self) -> "Estimator":
        """Return the estimator that implements these settings, which is usually this one."""
        return self

    def _refuse_early(self, context: Context) -> None:  # noqa: B027
        """Raise before any particle is drawn, if it is already plain that N is too large."""

    def _block_size(self, backend: Backend, n: int) -> int:
        """Say how many steps it is best to read at once."""
        return LONGEST_BLOCK

    @abstractmethod
    def _start(self, context: Context, particles: States) -> EstimatorState:
        """Return the estimator's state for a first cloud of independent particles."""

    @abstractmethod
    def _update(
        self, context: Context, state: EstimatorState, move: Move
    ) -> tuple[EstimatorState, Flags]:
        """Return the state after a move, and any fault. Only a resampling adds a generation."""

    @abstractmethod
    def _note(
        self, context: Context, state: EstimatorState, flows: Array
    ) -> tuple[EstimatorState, Note]:
        """Return the state, and notes on the flows of some steps of the present generation.

        Only the last step before each resampling needs a note.
        """

    def _read(
        self, context: Context, state: EstimatorState, notes: Note, resampled: Array, own: int
    ) -> tuple[EstimatorState, Variance, Variance]:
        """Turn the next notes, stacked with time first, into variances.

        `resampled` says which notes began a generation. The first `own` of the rows v are those
        of the particles themselves, and only they may bear on the log-likelihood's variance.
        """
        return state, *notes

    def _read_aside(self, context: Context, state: EstimatorState, notes: Note) -> Variance:
        """Return the means' variances from notes that leave no trace, such as a predictor's."""
        return notes[0]

    def _measure(self, context: Context, state: EstimatorState, flows: Array) -> Variance:
        """Return the variance of each mean at the present step, as a block of one."""
        return self._read_aside(context, state, self._note(context, state, flows)[1])

    @abstractmethod
    def _covariances(self, context: Context, state: EstimatorState, flows: Array) -> Array:
        """Return the covariance of each mean with the log-likelihood, as a block of one step."""
