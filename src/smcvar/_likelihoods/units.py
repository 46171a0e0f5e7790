"""Converts a series or a panel once, and lays out the data of the filters in a chunk."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from .._backend import HOST, Array, Backend, backend_of, map_tree, to_host
from .._batching.problem import FilterOptions, Problem
from .._filtering.filter import FilterSettings
from .._inputs import states
from .._inputs.faults import raise_first
from .._inputs.panel import Panel
from .._inputs.series import (
    is_ragged,
    length_of,
    of_one_dtype,
    refuse_infinite,
    series,
)
from .._inputs.series_batch import SeriesBatch, aligned, mapped
from .._inputs.tables import steps_in
from .._inputs.times import time_problem
from .._results.labels import STEPS, Times
from .._warnings import warn
from ..models._protocol import Model

_PROBED_UNITS = 8  # besides the longest; each costs as much as a filter that is called by itself


class Units:
    """The series that have an observation, from the shortest to the longest.

    Attributes
    ----------
    keys : list
        The key of each unit in its panel. A lone series has the key None.
    each : list of SeriesBatch
        The data of each unit by itself.
    given : dict of SeriesBatch
        The same by key, in the panel's order, and also for units whose steps are all gaps.
    times : dict of Times
        The time labels by key, for messages.
    are_alike : bool
        Whether the units' steps all have one form, so that they can be laid side by side.
    """

    def __init__(self, observations: Any, inputs: Any, rng: object) -> None:
        self.is_panel = isinstance(observations, Panel)
        if self.is_panel and inputs is not None:
            raise TypeError("A panel holds its own inputs: pass Panel(series, inputs).")
        given: dict[Hashable, tuple[Any, Any]] = {None: (observations, inputs)}
        if self.is_panel:
            us = observations.inputs or {}
            given = {key: (observations[key], us.get(key)) for key in observations}
            given = {key: both for key, both in given.items() if steps_in(both[0])}
        found = {}
        for key, (y, _) in given.items():
            with self.naming(key):
                found[key] = series(y, rng)
        self.backend = _common_backend({key: x.backend for key, x in found.items()})
        each = {key: self._converted(key, x.values, given[key][1]) for key, x in found.items()}
        for key, (y, u) in given.items():
            if problem := time_problem(y, u, are_times=self.is_panel):
                warn(f"{self.place(key)}{problem}")
                break
        self.given, self.times = each, {key: Times(x.labels) for key, x in found.items()}
        used = [key for key, x in each.items() if not self.is_panel or x.seen.any()]
        self.keys = sorted(used, key=lambda key: each[key].length)
        self.each = [each[key] for key in self.keys]
        forms = {
            repr(map_tree(lambda a: a.shape[1:], x[:2])) for x in self.each if not is_ragged(x.ys)
        }
        self.are_alike = len(forms) == 1 and not any(is_ragged(x.ys) for x in self.each)

    def only(self, data: SeriesBatch) -> "Units":
        """Return a lone series on the same backend."""
        twin = copy.copy(self)
        twin.is_panel, twin.keys, twin.each, twin.given = False, [None], [data], {None: data}
        twin.times = {None: STEPS}
        return twin

    def place(self, key: Hashable) -> str:
        """Return the words that begin a message about a unit, or none for a lone series."""
        return f"In unit {key!r}: " if self.is_panel else ""

    @contextmanager
    def naming(self, key: Hashable) -> Iterator[None]:
        """Put the unit's name in front of the message of an error."""
        try:
            yield
        except (TypeError, ValueError) as error:
            error.args = (f"{self.place(key)}{error}",) if self.is_panel else error.args
            raise

    def _converted(self, key: Hashable, ys: Any, inputs: Any) -> SeriesBatch:
        backend, length = self.backend, length_of(ys)
        with self.naming(key), backend.running():
            if not is_ragged(ys):
                ys = map_tree(lambda x: backend.cast(x) if backend.is_real(x) else x, ys)
            raise_first(refuse_infinite(backend, ys))
            ys, us, observed = aligned(backend, ys, inputs)
        observed = to_host(observed)
        return SeriesBatch(ys, us, None if observed.all() else observed, None, length)

    def side_by_side(self, units: Sequence[int], steps: int = 0) -> SeriesBatch:
        """Return the data of these units with an axis for them, padded to at least `steps`."""
        backend, xp, chosen = self.backend, HOST.xp, [self.each[j] for j in units]
        lengths = xp.asarray([x.length for x in chosen])
        times = xp.arange(max(steps, lengths.max()))[:, None]
        rows = xp.cumulative_sum(lengths) - lengths + xp.minimum(times, lengths - 1)
        observed = xp.concat([x.seen for x in chosen])[rows] & (times < lengths)
        latest = HOST.tuned.cumulative_max(xp.where(observed, rows, -1))
        stand_ins = xp.where(latest < 0, rows[0] + xp.argmax(observed, axis=0), latest)

        def laid_out(places: Array, *parts: Array) -> Array:
            whole = joined(backend, *parts)
            found = backend.take(whole, backend.asarray(places.reshape(-1), backend.index))
            return backend.xp.reshape(found, (*places.shape, *whole.shape[1:]))

        ys = map_tree(partial(laid_out, stand_ins), *(x.ys for x in chosen))
        us = map_tree(partial(laid_out, rows), *(x.us for x in chosen))
        return SeriesBatch(*mapped(lambda x: x, ys, us), observed, lengths, int(lengths.max()))

    def to_probe(self, many: bool) -> SeriesBatch:
        """Return the longest unit and, if `many`, those at either extreme of some column."""
        if not many:
            return self.each[-1]
        xp = HOST.xp
        whole, chosen = self.side_by_side(range(len(self.each))), [len(self.each) - 1]
        for part in [*states.parts(whole.ys), *states.parts(whole.us)]:
            if part is not None:
                values = to_host(part).reshape(*part.shape[:2], -1).astype(float)
                for signed in values, -values:
                    highest = xp.where(xp.isnan(signed), -math.inf, signed).max(axis=0)
                    chosen += highest.argmax(axis=0).tolist()
        return whole.chosen(self.backend, [*dict.fromkeys(chosen)][: 1 + _PROBED_UNITS])


def checked_problem(
    make_model: Callable[..., Model],
    observations: Any,
    settings: FilterSettings,
    options: FilterOptions,
    rng: Any,
) -> tuple[Problem, Units]:
    """Convert the data of an analysis, and set its problem on their backend."""
    units, proposal = Units(observations, options.get("inputs"), rng), options.get("proposal")
    problem = Problem(
        make_model=make_model, proposal=proposal, settings=settings, backend=units.backend
    )
    return problem, units


def joined(backend: Backend, *parts: Array) -> Array:
    """Concatenate arrays. They become floats if they differ in dtype."""
    return backend.xp.concat(of_one_dtype(backend, parts))


def _common_backend(backends: dict[Hashable, Backend]) -> Backend:
    """Return the units' library and device, with the widest of their dtypes."""
    first = next(iter(backends.values()), HOST)
    for key, other in backends.items():
        if (other.name, other.device) != (first.name, first.device):
            raise TypeError(
                f"Unit {key!r} is {other.describe()}, but the first unit is {first.describe()}. "
                "Use arrays of one library and one device throughout."
            )
    return backend_of(*(x.zeros(()) for x in {first, *backends.values()}))
