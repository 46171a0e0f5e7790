"""Small filters that are run to learn from, and the probe that a model may be steered at all.

A pilot need not be right, but it must stay spread out. So it tempers its weights as it goes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Backend, Counter, Key, Random, Shape, Streams, Tree, map_tree
from .._feynman_kac.model import Bootstrap
from .._filtering.resampling import SCHEMES
from .._filtering.weights import reweighted
from .._inputs import states
from .._inputs.series import length_of
from .._inputs.series_batch import SeriesBatch
from .._inputs.states import States
from .steering import Twisted, particle_axis

# Tempering brings this share of the particles within so many units of the highest log-weight, which
# leaves an ESS of about that share. With less, a regression would rest on too few of them.
_SHARE, _WITHIN = 0.3, 1.5
_ROUNDING = 64  # spacings of the floats, which a move of many parts may lose


class PilotRecord(NamedTuple):
    """A pilot's steps, with time first and the particles last."""

    parents: Array
    noises: Array
    particles: Array
    log_potentials: Array
    log_weights: Array


class Census(NamedTuple):
    """What the probe saw at each step, with time first."""

    draws: Array
    """How many steerable numbers each particle drew."""
    is_mixed: Array
    """Whether changing some particles' draws moved others."""
    is_kept: Array
    """Whether each component stayed as it was in the parent."""


def tempered(backend: Backend, log_weights: Array) -> Array:
    """Return the log-weights along the last axis less their highest, and flattened if need be."""
    xp = backend.xp
    log_weights = xp.where(log_weights < math.inf, log_weights, -math.inf)
    largest = backend.tuned.largest(log_weights, int(_SHARE * log_weights.shape[-1]))
    log = log_weights - largest[..., -1:]
    power = backend.at_most(_WITHIN / (largest[..., -1:] - largest[..., :1]), 1.0)
    return xp.where(log > -math.inf, power * log, xp.where(log == log, log, 0.0))


def _filter(
    model: Bootstrap,
    data: SeriesBatch,
    key: Key,
    threshold: Array,
    move: Callable[[Random, Counter, States], tuple[States, Array, Tree]],
) -> tuple[Tree, Array, Array]:
    """Return each step's record, log-potentials and log-weights. `move` gives a log-ratio too."""
    backend, n, streams = model.backend, model.n, Streams(key, model.backend)
    control, scheme, observed = backend.control, SCHEMES["systematic"], data.schedule(backend)

    def resampled(rng: Random, x: States, w: Array) -> tuple[States, Array]:
        ancestors = scheme.ancestors(backend, w, scheme.uniforms(rng, n))
        return states.gather(backend, x, ancestors), backend.zeros((n,))

    def step(before: tuple[States, Array], t: Counter) -> tuple[tuple[States, Array], Tree]:
        (x, log), rng = before, streams.at(t)
        if x is not None:
            log, w, ess, _ = backend.tuned.normalized(tempered(backend, log))
            kept, needed = (x, log), control.decide(ess < threshold * n)
            x, log = control.cond(needed, lambda: resampled(rng, kept[0], w), lambda: kept)
        x, log_ratio, record = move(rng, t, x)
        y = data.y(backend, t, map_tree(lambda part: part[None, ...], x))  # as a lockstep's one row
        potential = Bootstrap.log_potential(model, t, x, y, observed(t))
        log = reweighted(backend, log, log_ratio + potential)
        return (x, log), (record, potential, log)

    started = step((None, backend.zeros((n,))), 0)
    return control.stack(control.scan(step, *started, length_of(data.ys))[1])


def pilot(
    model: Twisted, data: SeriesBatch, key: Key, threshold: Array
) -> tuple[PilotRecord, Array]:
    """Run a filter under the model's guide, and return its record and each particle's log ψ."""
    backend, xp, k = model.backend, model.backend.xp, model.proposal.offset.shape[1]

    def move(rng: Random, t: Counter, x: States) -> tuple[States, Array, Tree]:
        draw, noises = model.steer(rng, t, x)
        unused = backend.zeros((k - sum(one.shape[0] for one in noises), model.n))
        rows, log_psi = states.as_rows(backend, draw.particles), model.log_psi(t, draw.particles)
        parents = xp.zeros_like(rows) if x is None else states.as_rows(backend, x)
        record = parents, xp.concat([*noises, unused]), backend.copy(rows), log_psi
        return draw.particles, draw.log_ratio + log_psi, record

    (*steps, log_psi), potentials, log_weights = _filter(model, data, key, threshold, move)
    return PilotRecord._make((*steps, potentials, log_weights)), log_psi


def census(model: Bootstrap, data: SeriesBatch, key: Key) -> Census:
    """Make each move of a blind filter twice, with other draws for half of the particles."""
    backend, xp, n = model.backend, model.backend.xp, model.n

    def move(rng: Random, t: Counter, x: States) -> tuple[States, Array, Tree]:
        tape: list[Array] = []
        is_changed, widths = rng.uniform(n) < 0.5, [0]

        def native() -> Callable[[], Any]:
            """Return a source of the library's own generators, the same at every call."""
            return Random._from_key(key.fold(1).fold(t), backend)._draws.native

        def record(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
            if law == "native":
                return first()
            tape.append(rng._draws.draw(law, shape, parameters))
            return backend.copy(tape[-1])

        def replay(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
            if law == "native":
                return second()
            old = tape.pop(0)
            if (axis := particle_axis(law, shape, n)) is None:
                return old
            widths.append(math.prod(shape) // n)
            changed = xp.reshape(is_changed, (n, *[1] * (len(shape) - axis - 1)))
            return xp.where(changed, rng._draws.draw(law, shape, parameters), old)

        first = native()
        new = model.blind(rng._through(record), t, x).particles
        second = native()
        rows, again = (
            states.as_rows(backend, one)
            for one in (new, model.blind(rng._through(replay), t, x).particles)
        )
        # A compiler may round the two moves differently.
        size = xp.abs(rows) + xp.mean(xp.abs(rows), axis=1, keepdims=True)
        is_mixed = xp.any((xp.abs(rows - again) > _ROUNDING * backend.eps * size) & ~is_changed)
        is_kept = xp.all(rows == (rows if x is None else states.as_rows(backend, x)), axis=1)
        return new, backend.zeros((n,)), Census(backend.scalar(sum(widths)), is_mixed, is_kept)

    return _filter(model, data, key.fold(0), backend.full((), 0.5), move)[0]
