"""Draws a trajectory from each filter of a lockstep, by following one particle's ancestors."""

from dataclasses import dataclass

from .._backend import Array, Counter, Flags, Streams, Tree, map_tree
from .._filtering.filter import FilterSettings
from .._inputs import states
from .._inputs.series import length_of
from .lockstep import Lockstep, LockstepResult


@dataclass(frozen=True)
class Tracing(FilterSettings):
    """Filters with these settings keep every cloud, and end with a trajectory each."""


class Tracer(Lockstep):
    """A tracer is a lockstep on one shared series, whose totals have `paths`."""

    def run(self, streams: Streams) -> tuple[LockstepResult, Flags]:
        backend, control, xp = self.backend, self.backend.control, self.backend.xp
        length, (count, n) = length_of(self._data.ys), self._shape
        own = backend.zeros(self._shape, backend.index) + backend.arange(n)

        def forward(now: Tree, t: Counter) -> Tree:
            rows = now[0]._replace(parents=backend.copy(own))
            rows, weights, fault = self._advance(streams.at(t), t, rows, now[1])
            # The next resampling overwrites the particles.
            return (rows, weights, now[2] | fault), (
                states.copy(backend, rows.particles),
                rows.parents,
            )

        rows, weights, fault = self._started(streams)
        first = states.copy(backend, rows.particles), own
        started = rows._replace(parents=own), weights, fault
        (rows, weights, fault), records = control.scan(forward, started, first, length)

        def picked(cloud: Tree, chosen: Array) -> Tree:
            return states.gather(backend, self._flat(cloud), chosen + n * backend.arange(count))

        def backward(chosen: Array, t: Counter) -> tuple[Array, Tree]:
            parents = picked(control.record(records, t + 1)[1], chosen)
            return parents, picked(control.record(records, t)[0], parents)

        is_sound = ~xp.isnan(weights.ess)
        last = streams.at(length).categorical(backend.where_rows(is_sound, weights.value, 1.0))
        _, path = control.scan(backward, last, picked(rows.particles, last), length, reverse=True)
        paths = map_tree(lambda x: xp.moveaxis(x, 0, 1), control.stack(path))
        return self._totals(length, rows, weights)._replace(paths=paths), fault
