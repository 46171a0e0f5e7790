"""Forward-only FFBS for a sum of terms, with its variance.

τ[k] is the mean of the sum H along the backward path of particle k. For two backward paths, from
k and l, and an event whose weight is the pair matrix M, the recursion carries the moments

    A[k, l] = E[Hᵏ; event]          C[k, l] = E[Hᵏ Hˡ; event].

With G = B ⊙ (the new term), one step is

    τ ← B τ + G 1        A ← B A Bᵀ + G M Bᵀ        C ← B C Bᵀ + B A Gᵀ + G Aᵀ Bᵀ + G M Gᵀ

off the diagonal. In the published estimator the event is that the paths meet once (M = S), and
the variance is the second moment. In the normalised one the event is that they never meet
(M = T), and the variance is minus the covariance of Hᵏ and Hˡ given that.

Terms that belong to one particle wait in a vector until the next resampling. The running value
is taken off through that vector too, so the moments stay small however long the sum.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._estimators import pairs
from .._estimators import reliability as trust
from .._estimators.base import Estimator, Forms
from .._estimators.sums import RunningSum
from .._filtering.weights import as_rows
from .._kernels.factored import FactoredKernel, make_factor, product
from .._kernels.pair import Pair, bilinear, complement, plus_diagonal, with_diagonal
from .._kernels.rank import refuse_if_too_large
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .forward import Forward
from .functionals import Additive, Marginal
from .terms import Terms, kernel_terms, own_terms, unless_unused


class Moments(NamedTuple):
    mean: Array
    """τ, with a row for each component."""
    pending: Array
    first: Pair
    second: Pair


class State(NamedTuple):
    paths: pairs.State
    moments: Moments
    t: Any
    ess: Array
    """Before the next observation."""
    total: RunningSum
    """Shaped like one value of the functional, as are the fields below."""
    trust: trust.Trust
    """It holds the variance too."""
    flags: Array


@dataclass(frozen=True)
class OnlineSmoother(Estimator):
    functional: Marginal | Additive
    forward: Forward

    def __repr__(self) -> str:
        return repr(self.forward)

    @property
    def _chooses_rank(self) -> bool:
        return self.forward._chooses_rank

    def _refuse_early(self, context: Context, n: int) -> None:
        self.forward._refuse_early(context, n)

    def _start(self, context: Context, particles: Array) -> Any:
        backend, n = context.backend, particles.shape[0]
        values = self.functional._first(backend, particles)
        pending = as_rows(backend, values)
        k = pending.shape[0]
        if self.forward._first_rank(context, particles) is None:
            refuse_if_too_large(backend, n, 6 + 10 * k, repr(self), Forward.CURE)
        paths = self.forward._start(context, particles)
        core = backend.zeros((k, *paths.overlap.core.shape))
        nothing = plus_diagonal(backend, paths.basis, core, backend.zeros((k, n)))
        moments = Moments(backend.zeros((k, n)), pending, nothing, nothing)
        zero = backend.zeros(tuple(values.shape[1:]))
        known = trust.start(backend)._replace(doubt=zero, variance=zero)
        return State(paths, moments, 0, backend.full((), n), RunningSum(zero, zero), known, 0)

    def _event(self, paths: pairs.State) -> Pair:
        return complement(paths.overlap) if paths.meetings is None else paths.meetings

    def _update(self, context: Context, state: Any, move: Move) -> tuple[Any, Any]:
        backend, tail = context.backend, tuple(state.total.value.shape)

        def resampled() -> tuple[pairs.State, Moments, Any]:
            extend = partial(kernel_terms, backend, self.functional, move, tail)
            ranks = self.forward._ranks(context, move.particles)
            made = pairs.factored(context, state.paths, move, ranks, extend)
            after = self.forward._advance(backend, state.paths, move, made)
            assert isinstance(made.kernel, FactoredKernel)
            return (
                after.state,
                self._advance(backend, state, made.kernel, made.extra, after),
                made.fault,
            )

        def kept() -> tuple[pairs.State, Moments, Any]:
            terms = own_terms(backend, self.functional, move, move.previous, tail)
            return state.paths, state.moments._replace(pending=state.moments.pending + terms), 0

        paths, moments, fault = backend.cond(move.resampled, resampled, kept)
        ess = backend.select(move.resampled, backend.full((), move.weights.shape[0]), state.ess)
        return state._replace(paths=paths, moments=moments, t=move.t, ess=ess), fault

    def _advance(
        self,
        backend: Backend,
        state: State,
        kernel: FactoredKernel,
        terms: Terms,
        after: pairs.Advanced,
    ) -> Moments:
        xp, old, event, b = backend.xp, state.moments, self._event(state.paths), kernel.factor
        new = backend.copy(old.pending)[:, None, :]  # in row order, as for the terms
        new = new if terms.pairs is None else new + terms.pairs
        g = make_factor(backend, b.rows * new, state.paths.basis)
        mean = kernel.apply(backend, old.mean) + kernel.expand(xp.sum(g.rows, axis=-1))
        first = product(backend, b, old.first, b, False) + product(backend, g, event, b, False)
        mixed = product(backend, b, old.first, g, False)
        second = product(backend, b, old.second, b, True) + product(backend, g, event, g, True)
        second += mixed + xp.matrix_transpose(mixed)
        first /= after.divisor
        second /= after.divisor
        diagonal = mean * (0.0 if after.meeting is None else after.meeting)
        return Moments(
            mean,
            terms.own,
            with_diagonal(backend, kernel.basis, first, diagonal)[0],
            with_diagonal(backend, kernel.basis, second, diagonal * mean)[0],
        )

    def _forms(self, context: Context, state: Any, weights: Array, v: Array, cross: bool) -> Forms:
        return self.forward._forms(context, state.paths, weights, v, cross)

    def _observe(self, context: Context, state: Any, weights: Array, v: Array) -> tuple[Any, Forms]:
        backend, xp = context.backend, context.backend.xp
        paths, forms = self.forward._observe(context, state.paths, weights, v)
        pending = unless_unused(backend, state.moments.pending, lambda: weights == 0)
        totals = state.moments.mean + pending
        change = totals @ weights
        change = change + (totals - change[:, None]) @ weights
        moments = state.moments._replace(pending=pending - change[:, None])
        variance = self._variance(backend, paths, moments, weights)
        shape = tuple(state.total.value.shape)
        change, variance = (xp.reshape(x, shape) for x in (change, variance))
        ess = 1 / (weights @ weights)
        known = trust.update(backend, state.trust, state.ess, ess, variance, 0)
        waiting = False
        if isinstance(self.functional, Marginal):
            waiting = state.t < self.functional.at
            known = known._replace(lost=backend.select(waiting, 0, known.lost))
        flags = forms.flags
        flags = flags | trust.cumulative_flags(backend, known) | backend.flag(waiting, Flag.ABSENT)
        flags = flags | backend.zeros(shape, backend.index)
        return State(paths, moments, state.t, ess, state.total.plus(change), known, flags), forms

    def _variance(
        self, backend: Backend, paths: pairs.State, moments: Moments, weights: Array
    ) -> Array:
        form, event = partial(bilinear, backend, paths.basis), self._event(paths)
        u = weights * moments.pending
        w = backend.xp.broadcast_to(weights, u.shape)
        square = form(moments.second, w, w) + 2 * form(moments.first, w, u) + form(event, u, u)
        if paths.meetings is not None:
            return square * backend.xp.exp(paths.log_scale + math.log1p(-1 / weights.shape[0]))
        apart = pairs.apart(backend, paths.common)
        mean = (form(moments.first, w, w) + form(event, u, w)) / apart
        return mean * mean - square / apart
