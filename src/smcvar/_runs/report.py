"""What the loop needs to know about a kind of run."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from .._backend import Counter, Flags, Predicate, Records, Tick
from .._checks.audit import Reliance
from .._estimators.forgetting import Watch
from .._estimators.quantiles import Levels
from .._filtering.filter import Step
from .._inputs.states import States
from .._kernels.transition import Context, Move
from .._results.readings import Reading
from .._smoothing.clouds import Replay


class Followed(NamedTuple):
    """A report's answer to one step of the filter."""

    state: Any
    """A tree of arrays, which is handed to the next step."""
    record: Any
    """A tree of arrays, which is kept for `read` and `conclude`."""
    fault: Flags


class Finished(NamedTuple):
    """What a run has, once the filter has reached the end."""

    first: Any
    """The report's state after the first step."""
    last: Any
    """And after the last one, unless the report reads blocks."""
    records: Records
    """What `read` kept, joined along time, or without blocks the records of a scan."""
    tick: Tick
    replay: Replay
    particles: States
    """Those of the first step."""


class Conclusion(NamedTuple):
    """What a run returns."""

    readings: dict[str, Reading]
    """With time first, by the name that a warning would use."""
    extra: Any = None
    fault: Flags = 0
    watch: Watch | None = None


class Report(ABC):
    """Follows the filter, keeps a record of each step, and makes readings of those at the end.

    A report is a frozen dataclass of settings, by which compiled programs are told apart. Its
    methods are pure.
    """

    @property
    def needs_moves(self) -> bool:
        """Whether `advance` is given the `Move`, and clouds that are finite throughout."""
        return True

    @property
    def checks_density(self) -> bool:
        """Whether `log_transition` is to be compared with the moves."""
        return True

    @property
    def reliance(self) -> Reliance:
        """How the readings depend on it."""
        return Reliance.FULL

    @property
    def chooses_rank(self) -> bool:
        """Whether a failed interpolation may ask for the run to be repeated."""
        return False

    def steps(self, length: int) -> int:
        """The steps of work for a series of this length. Raises if the length will not do."""
        return length

    def refuse_early(self, context: Context) -> None:  # noqa: B027
        """Raise before any particle is drawn, if it is already plain that N is too large."""

    def block_size(self, n: int) -> int | None:
        """The most records that `read` is given at a time. None if they are all kept unread."""
        return None

    @abstractmethod
    def start(self, context: Context, step: Step) -> Followed:
        """Follow the first step."""

    @abstractmethod
    def advance(
        self, context: Context, state: Any, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        """Follow a later one."""

    def takers(self, given: bool) -> list[str]:
        """The report's own functions that take inputs. Raises if they need some in vain."""
        return []

    def levels_of(self, name: str) -> Levels | None:
        """Those of the reading of this name, if it is one of quantiles."""
        return None

    def will_be_repeated(self, state: Any) -> Predicate | None:
        """Whether it is already known that the run will be repeated. None if it never is."""
        return None

    def read(self, context: Context, state: Any, records: Any) -> tuple[Any, Any]:
        """The state after a block of records, stacked with time first, and what is kept of them."""
        return state, records

    @abstractmethod
    def conclude(self, context: Context, run: Finished) -> Conclusion:
        """Make the readings."""
