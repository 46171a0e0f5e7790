"""Build the dense or low-rank kernel of a step, at a rank that passes the check.

Interpreted code climbs a ladder of ranks within the step, and steps down again when there is
accuracy to spare. Compiled code has one rank throughout, so it asks to be run again at the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .factored import FactoredKernel, dense_rows, make_factor
from .low_rank import amplification, make_basis, make_nodes, row_error
from .transition import Context, Move, backward_rows, own_density

Rank = int | None

TOLERANCE = 0.015
"""The largest mean L¹ error of a row. Row errors oscillate and mostly cancel in a variance."""

_LADDER = (16, 24, 32, 48, 64, 96, 128, 192, 256)
_COMPILED_LADDER = (32, 48, 64, 128, 256)
_WITHOUT_RETRY = (64,)
_DENSE_UP_TO = 2000
_SPARE = 0.02


def is_scalar(backend: Backend, particles: Array) -> bool:
    return backend.is_real(particles) and tuple(particles.shape[1:]) in ((), (1,))


class Ranks(NamedTuple):
    now: tuple[Rank, ...]
    """What this attempt may use, in rising order. None is dense."""
    more: bool
    """Whether a further attempt would have something better."""
    strictness: float
    """By how much the tolerance on the rows is tightened."""


def choose_ranks(
    context: Context, rank: Rank | str, particles: Array, mixed: bool = True, strictness: float = 1
) -> Ranks:
    """Unless `mixed`, one attempt is either dense throughout or low rank throughout."""
    backend, n = context.backend, particles.shape[0]
    if rank is None or not is_scalar(backend, particles):
        return Ranks((None,), False, strictness)
    if isinstance(rank, int):
        return Ranks((rank,), False, strictness)
    ladder: tuple[int, ...] = _LADDER
    if backend.staged:
        ladder = _COMPILED_LADDER[1:] if strictness > 1 else _COMPILED_LADDER
        ladder = _WITHOUT_RETRY if context.attempt is None else ladder
    low = tuple(r for r in ladder if 2 * r <= n)
    dense = (None,) if n <= _DENSE_UP_TO else ()
    attempts: list[tuple[Rank, ...]]
    if backend.staged:
        attempts = [(r,) for r in low + dense]
    else:
        attempts = [low + dense] if mixed else [ranks for ranks in (low, dense) if ranks]
    if context.attempt is None:
        return Ranks(attempts[0], False, strictness)
    last = len(attempts) - 1
    return Ranks(attempts[min(context.attempt, last)], context.attempt < last, strictness)


class Built(NamedTuple):
    kernel: FactoredKernel
    extra: Any
    failed: Any
    rung: Any
    """Where on the ladder the next step should start."""
    fault: Any


Extend = Callable[[FactoredKernel, Array], tuple[Any, Any]]


def build(
    context: Context,
    move: Move,
    ranks: Ranks,
    rung: Any,
    previous_basis: Array | None,
    extend: Extend | None = None,
) -> Built:
    """`extend(kernel, points)` may interpolate something more, and return that and its error."""
    backend = context.backend
    own, fault = own_density(context, move)

    def at(rank: Rank) -> tuple[FactoredKernel, Any, Any]:
        if rank is None:
            points, basis, rows, error = move.particles, None, dense_rows(context, move), 0.0
        else:
            points = make_nodes(backend, move.particles, rank)
            basis = make_basis(backend, move.particles, rank)
            rows, log_sums = backward_rows(context, move, points)
            error = row_error(backend, move, basis.values, rows, log_sums, own, ranks.strictness)
            error = error * amplification(backend, basis.values, move.weights)
            if not backend.surely(lambda: error <= TOLERANCE):
                rows = _defined(backend, move, rows, log_sums)
        kernel = FactoredKernel(basis, make_factor(backend, rows, previous_basis))
        extra, more = (None, 0.0) if extend is None else extend(kernel, points)
        return kernel, extra, error + more

    if len(ranks.now) == 1:
        kernel, extra, error = at(ranks.now[0])
        passed = error <= TOLERANCE
        return Built(kernel, extra, False if passed is True else ~passed, rung, fault)
    for tried in range(rung, len(ranks.now)):
        kernel, extra, error = at(ranks.now[tried])
        error = float(error)
        if error <= TOLERANCE:
            break
    spare = error < _SPARE * TOLERANCE
    return Built(kernel, extra, not error <= TOLERANCE, max(tried - spare, 0), fault)


def _defined(backend: Backend, move: Move, rows: Array, log_sums: Array) -> Array:
    """The density may be undefined between particles. The check has then failed."""
    return backend.xp.where(backend.xp.isnan(log_sums)[:, None], move.previous_weights, rows)


def rebuild_rows(context: Context, move: Move, rank: Rank) -> Array:
    """The rows that `build` made at this rank, without the check."""
    backend = context.backend
    if rank is None:
        return dense_rows(context, move)
    rows, log_sums = backward_rows(context, move, make_nodes(backend, move.particles, rank))
    if backend.surely(lambda: backend.xp.isfinite(backend.xp.sum(log_sums))):
        return rows
    return _defined(backend, move, rows, log_sums)


def blank(backend: Backend, rank: Rank, n: int) -> tuple[Array | None, Array]:
    """A basis and a zero core of the given rank."""
    if rank is None:
        return None, backend.zeros((n, n))
    return backend.full((rank, n), 1 / rank), backend.zeros((rank, rank))


def refuse_if_too_large(backend: Backend, n: int, matrices: int, name: str, cure: str) -> None:
    """Refuse, before allocating, N × N matrices that cannot fit."""
    needed, available = matrices * n * n * backend.itemsize, backend.memory()
    if needed > available:
        raise ValueError(
            f"{name} with N = {n} particles would need about {needed / 1e9:,.0f} GB of memory for "
            f"its N × N matrices, and the device has {available / 1e9:,.0f} GB. {cure}"
        )
