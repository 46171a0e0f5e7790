"""Every smoothed marginal and its variance, in one backward pass.

The smoothing weights go back by w ← Bᵀ w. With h̃ = h − w·h and v = w h̃, the variance at a step is

    vᵀ E v / ρ + h̃ᵀ Z h̃,        Z ← Bᵀ (diag(w² δ / ρ) + Z) B.

The first part is for backward paths that meet at this generation or before it, and the second
for paths that meet later. E, δ and ρ are the forward pass's, just before its next resampling.

Kernels are built again on the way back. In low rank, E is kept for each step, as an r × r core.
A dense E is too large to keep, so there each v is carried back instead, collecting Σ δ v².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Backend, Tick
from .._estimators import reliability as trust
from .._estimators.pairs import apart
from .._filtering.weights import as_rows, centre
from .._kernels.factored import Factor, product
from .._kernels.low_rank import Basis, make_basis
from .._kernels.pair import Pair, bilinear, plus_diagonal
from .._kernels.rank import rebuild_rows
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .functionals import apply

_LEAST_WINDOW = 256


class Kept(NamedTuple):
    """What the forward pass keeps of a step."""

    particles: Array
    log_weights: Array
    ess: Array
    resampled: Any
    birth: Any
    """The step at which this generation was drawn."""
    core: Array | None
    added: Array
    common: Array
    flags: Any


class Window(NamedTuple):
    """The vectors v of the next few steps, in a ring, and what they have collected so far."""

    rows: Array
    sums: Array


class Carry(NamedTuple):
    weights: Array
    basis: Basis | None
    """Of this generation's E."""
    overlap: Pair
    apart: Array
    later_basis: Array | None
    later: Array
    """The core of Z."""
    window: Window | None
    scar: Array


class Found(NamedTuple):
    value: Array
    variance: Array
    spread: Array
    flags: Array
    left: tuple[Array, Array] | None
    """What the vector that left the window had collected, and what it still held."""


def backward_pass(
    context: Context,
    records: Any,
    length: int,
    function: Callable[[Array], Array] | None,
    tick: Tick,
) -> tuple[Found, bool]:
    """The results with time first and components second, and whether h has components."""
    backend, xp = context.backend, context.backend.xp
    last: Kept = backend.record(records, length - 1)
    n = last.particles.shape[0]
    example = apply(backend, function, last.particles, length - 1)
    k = as_rows(backend, example).shape[0]
    size = min(length, max(_LEAST_WINDOW, n // k))

    def enter(
        kept: Kept, weights: Array, basis: Any, later: Array, window: Any, scar: Any
    ) -> Carry:
        """Reach a generation, at its last step."""
        own = None
        if kept.core is not None:
            born = backend.record(records, kept.birth).particles
            own = make_basis(backend, born, kept.core.shape[0])
        overlap = Pair(kept.core, kept.added)
        return Carry(weights, own, overlap, apart(backend, kept.common), basis, later, window, scar)

    def step(carry: Carry, t: Any) -> tuple[Carry, Found]:
        kept, after = backend.record(records, t), backend.record(records, t + 1)

        def cross() -> Carry:
            move = Move(
                t + 1, None, kept.particles, kept.log_weights, xp.exp(kept.log_weights),  # type: ignore[arg-type]
                after.particles, xp.exp(after.log_weights), None, True, None,
            )  # fmt: skip
            parts = _cross(context, carry, move, apart(backend, kept.common))
            return enter(kept, *parts, carry.scar)

        carry = backend.cond(after.resampled, cross, lambda: carry)
        before = backend.select(after.resampled, float(n), kept.ess)
        scar = trust.heal(backend, carry.scar, before, after.ess)
        return _visit(backend, carry._replace(scar=scar), kept, t, function)

    window, basis, later = (
        None,
        None,
        backend.zeros((n, n) if last.core is None else last.core.shape),
    )
    if last.core is None:
        window = Window(backend.zeros((size, k, n)), backend.zeros((size, k)))
    else:
        basis = backend.zeros((last.core.shape[0], n))
    carry = enter(last, xp.exp(last.log_weights), basis, later, window, backend.zeros(()))
    carry, first = _visit(backend, carry, last, length - 1, function)
    carry, found = backend.scan(step, carry, first, length, reverse=True, tick=tick)
    found = backend.stack(found)
    if carry.window is not None:
        rows, sums = carry.window
        rest = backend.inner(rows, rows)  # at the first generation, E is the identity
        collected, held = (x[: length - size, :] for x in found.left)
        variance = found.variance + xp.concat([sums + rest, collected + held])
        cut = xp.concat([xp.zeros_like(rest), held]) > 0.1 * variance
        found = found._replace(variance=variance, flags=found.flags | backend.flag(cut, Flag.LAG))
    # A failed interpolation spoils the way back from that step, as well as the way on.
    spoiled = backend.scalar(last.flags & int(Flag.INTERPOLATION | Flag.RETRY))
    return found._replace(flags=found.flags | spoiled), example.ndim > 1


def _cross(
    context: Context, carry: Carry, move: Move, divisor: Array
) -> tuple[Array, Array | None, Array, Window | None]:
    """Carry w, Z and the window back through one resampling."""
    backend, xp = context.backend, context.backend.xp
    basis, added, weights = carry.basis, carry.overlap.diagonal, carry.weights
    rows = rebuild_rows(context, move, None if basis is None else basis.values.shape[0])
    meeting = weights * weights * added / carry.apart
    if basis is not None:
        reduced = backend.row_products(basis.values, carry.later_basis)
        core = basis.gram(backend, meeting) + reduced @ carry.later @ xp.matrix_transpose(reduced)
        return (basis.values @ weights) @ rows, rows, core, None
    assert carry.window is not None
    later = plus_diagonal(backend, None, carry.later, meeting)
    factor = Factor(xp.matrix_transpose(rows), None)
    vectors, sums = carry.window
    carried = xp.reshape(xp.reshape(vectors, (-1, rows.shape[0])) @ rows, vectors.shape)
    window = Window(carried / xp.sqrt(divisor), sums + (vectors * vectors) @ added)
    return weights @ rows, None, product(backend, factor, later, factor, True), window


def _visit(
    backend: Backend, carry: Carry, kept: Kept, t: Any, function: Any
) -> tuple[Carry, Found]:
    xp, weights = backend.xp, carry.weights
    rows = as_rows(backend, apply(backend, function, kept.particles, t))
    if not backend.surely(lambda: xp.isfinite(xp.sum(rows))):
        rows = xp.where((xp.exp(kept.log_weights) == 0) & ~xp.isfinite(rows), 0.0, rows)
    value, rows = centre(backend, rows, weights)
    rows = rows - value[:, None]
    v = rows * weights
    nothing = None if carry.later_basis is None else backend.zeros(())
    variance = bilinear(backend, carry.later_basis, Pair(carry.later, nothing), rows, rows)
    left = None
    if carry.basis is not None:
        earlier = bilinear(backend, carry.basis.values, carry.overlap, v, v)
        variance = variance + earlier / carry.apart
    else:
        assert carry.window is not None
        vectors, sums = carry.window
        slot = t % sums.shape[0]
        leaving = backend.row(vectors, slot)
        left = backend.copy(backend.row(sums, slot)), backend.inner(leaving, leaving)
        vectors = backend.set_row(vectors, slot, v / xp.sqrt(carry.apart))
        sums = backend.set_row(sums, slot, backend.zeros(tuple(value.shape)))
        carry = carry._replace(window=Window(vectors, sums))
    few = (carry.scar > 0) | (trust.wound(backend, 1 / (weights @ weights)) > 0)
    flags = kept.flags | backend.flag(few, Flag.FEW_PARTICLES)
    flags = flags | backend.zeros(tuple(value.shape), backend.index)
    return carry, Found(value, variance, backend.inner(v, rows), flags, left)
