"""The pair recursion of Janati, Le Corff and Petetin, written once for every kernel.

T[k, l] is the probability that backward paths from particles k and l never meet, and S[k, l]
sums, over the generations, the terms for paths that meet only there:

    T ← off(B T Bᵀ)          S ← off(B S Bᵀ) + diag(B T W)

T decays, and what matters is how little its entries differ. So it is stored as z (11ᵀ − E),
with log z apart, and each update moves the common part of E into z. S is stored divided by z.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._kernels import rank as ranking
from .._kernels.factored import FactoredKernel
from .._kernels.pair import Pair, bilinear, left_multiply, plus_diagonal, with_diagonal
from .._kernels.sampled import SampledKernel
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .base import Estimator, Forms

_LOG_MAX_DRIFT = math.log(1.25)


class State(NamedTuple):
    basis: Array | None
    overlap: Pair
    """E."""
    added: Array
    """What the last update added to the diagonal of E."""
    meetings: Pair | None
    """S / z, if the estimator needs it."""
    log_scale: Array
    """log(cⁿ⁺¹ z), with c = N / (N − 1)."""
    common: Array
    """Wᵀ E W for the last weights seen."""
    count: Any
    birth: Any
    """The step of the last resampling."""
    rung: Any
    flags: Any
    """These stay for good."""


class Made(NamedTuple):
    """A step's kernel."""

    kernel: FactoredKernel | SampledKernel
    fault: Any
    flags: Any = 0
    rung: Any = 0
    extra: Any = None


def factored(
    context: Context,
    state: State,
    move: Move,
    ranks: ranking.Ranks,
    extend: ranking.Extend | None = None,
) -> Made:
    built = ranking.build(context, move, ranks, state.rung, state.basis, extend)
    bits = Flag.INTERPOLATION | (Flag.RETRY if ranks.more else 0)
    flags = context.backend.flag(built.failed, bits)
    return Made(built.kernel, built.fault, flags, built.rung, built.extra)


def apart(backend: Backend, common: Array) -> Array:
    """ρ = 1 − Wᵀ E W, kept above the level at which it is only rounding."""
    return backend.at_least(1 - common, math.sqrt(backend.eps))


class Advanced(NamedTuple):
    state: State
    divisor: Array
    meeting: Array | None
    """The new diagonal of S / z."""


class Pairwise(Estimator):
    """The disjoint estimator, over the kernel that a subclass makes."""

    @property
    def _normalized(self) -> bool:
        return bool(getattr(self, "normalize", False))

    @property
    def _keeps_meetings(self) -> bool:
        return False

    def _first_rank(self, context: Context, particles: Array) -> ranking.Rank:
        return None

    def _refuse_if_too_large(self, backend: Backend, n: int) -> None:
        cure = "Use Sweep(), or for a scalar state Backward(), whose memory is linear in N."
        ranking.refuse_if_too_large(backend, n, 6 if self._keeps_meetings else 4, repr(self), cure)

    def _refuse_early(self, context: Context, n: int) -> None:
        if getattr(self, "rank", None) is None:
            self._refuse_if_too_large(context.backend, n)

    @abstractmethod
    def _kernel(self, context: Context, state: State, move: Move) -> Made: ...

    def _start(self, context: Context, particles: Array) -> Any:
        backend, n = context.backend, particles.shape[0]
        rank = self._first_rank(context, particles)
        if rank is None:
            self._refuse_if_too_large(backend, n)
        basis, core = ranking.blank(backend, rank, n)
        added = backend.full((n,), 1)
        identity = plus_diagonal(backend, basis, core, added)
        meetings = identity if self._keeps_meetings else None
        log_scale = backend.full((), -math.log1p(-1 / n))
        return State(basis, identity, added, meetings, log_scale, backend.zeros(()), 0, 0, 0, 0)

    def _update(self, context: Context, state: Any, move: Move) -> tuple[Any, Any]:
        def resampled() -> tuple[State, Any]:
            made = self._kernel(context, state, move)
            return self._advance(context.backend, state, move, made).state, made.fault

        return context.backend.cond(move.resampled, resampled, lambda: (state, 0))

    def _advance(self, backend: Backend, state: State, move: Move, made: Made) -> Advanced:
        xp, kernel, n = backend.xp, made.kernel, move.weights.shape[0]
        # Any shift keeps T exact. When all paths have met there is nothing to divide by: the
        # published estimators then carry on unshifted, and the normalised ones start afresh.
        collapsed = state.common > 1 - math.sqrt(backend.eps)
        shift = xp.where(collapsed, 0.0, state.common)
        divisor, log_divisor = 1 - shift, xp.log1p(-shift)
        factor = 1 / divisor
        if self._normalized:
            factor = xp.where(collapsed, 0.0, factor)
            log_divisor = xp.where(collapsed, math.log(backend.eps) / 2, log_divisor)
        core = kernel.sandwich(backend, state.overlap, shift, factor)
        overlap, added = with_diagonal(backend, kernel.basis, core, backend.full((n,), 1))
        meetings = meeting = None
        if state.meetings is not None:
            weights = move.previous_weights[None, :]
            disjoint = 1 - left_multiply(backend, state.basis, state.overlap, weights)
            meeting = kernel.apply(backend, disjoint)[0, :] / divisor
            core = kernel.sandwich(backend, state.meetings, 0.0, 1 / divisor)
            meetings = with_diagonal(backend, kernel.basis, core, meeting)[0]
        flags = state.flags | made.flags
        if not self._normalized:
            flags = flags | backend.flag(collapsed, Flag.COLLAPSE)
        log_scale = state.log_scale + (log_divisor - math.log1p(-1 / n))
        basis = None if kernel.basis is None else kernel.basis.values
        new = State(
            basis, overlap, added, meetings, log_scale, state.common, state.count + 1,
            move.t, made.rung, flags,
        )  # fmt: skip
        return Advanced(new, divisor, meeting)

    def _observe(self, context: Context, state: Any, weights: Array, v: Array) -> tuple[Any, Forms]:
        forms, common = self._measure(context.backend, state, weights, v, False)
        return state._replace(common=common), forms

    def _forms(self, context: Context, state: Any, weights: Array, v: Array, cross: bool) -> Forms:
        return self._measure(context.backend, state, weights, v, cross)[0]

    def _measure(
        self, backend: Backend, state: State, weights: Array, v: Array, cross: bool
    ) -> tuple[Forms, Array]:
        xp = backend.xp
        rows = xp.concat([weights[None, :], v])
        squares = bilinear(backend, state.basis, state.overlap, rows, rows)
        products = None
        if cross:
            products = bilinear(backend, state.basis, state.overlap, weights[None, :], v)
        common = squares[0]
        log_drift = state.log_scale + xp.log1p(-backend.at_most(common, 1 - backend.eps))
        flags = state.flags
        if not self._normalized:
            flags = flags | backend.flag(xp.abs(log_drift) > _LOG_MAX_DRIFT, Flag.DRIFT)
        forms = Forms(squares[1:], products, flags, log_drift, flags)
        return self._scale(backend, state, rows, forms, common), common

    def _scale(
        self, backend: Backend, state: State, rows: Array, forms: Forms, common: Array
    ) -> Forms:
        """From the forms of E, with log(cⁿ⁺¹ Wᵀ T W) as their likelihood, to variances."""
        if self._normalized:
            factor, likelihood = 1 / apart(backend, common), -forms.likelihood
            # Noise can take a tiny variance below zero. The newest generation's share stands in.
            newest = backend.sum_squares(rows[:1, :])[0] - 1 / rows.shape[1]
            likelihood = backend.xp.where(likelihood < 0, newest, likelihood)
        else:
            factor = backend.xp.exp(state.log_scale)
            likelihood = -backend.xp.expm1(forms.likelihood)
        cross = None if forms.cross is None else factor * forms.cross
        return forms._replace(variance=factor * forms.variance, cross=cross, likelihood=likelihood)
