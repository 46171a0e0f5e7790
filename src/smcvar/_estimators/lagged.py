"""The walk back through recent resampling steps, for `Sweep` and `Genealogy`.

Each step is remembered as M draws J from the rows of its backward kernel. Going back, a
vector v is shared out among those draws, and at lag λ

    F(λ) = Σ over the steps passed of Σₖ D[k] v[k]²  +  Σᵢ v[i]²,

where D[k] is the share of the pairs of particle k's draws that differ. With the centred test
function as v, F is the variance of the mean. With M = 1, D is 0 and this is genealogy tracing.

The weights W themselves make the same walk, as row 0. Their F, less what resampling alone
adds, is the variance that the last λ generations give the log-likelihood. Its change from one
step to the next, both taken back to the same generation, is added to a running total.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._kernels.sampled import metropolis_draws
from .._kernels.transition import Context, Move
from .base import Estimator, Forms
from .flags import Flag

_MARK_GROWTH = 1.01
_STILL_GROWING = 1.1
_PLANNED = 8
_LASTING = 4
_FIXED_LAG_GROWING = 1.6
_MIN_ANCESTORS = 3


class Generation(NamedTuple):
    indices: Array
    unequal: Array | None
    """M² D, as small integers to save memory."""


class Shortcuts(NamedTuple):
    """A generation that lasts is walked many times, so it pays to prepare that walk."""

    age: int
    """Steps since the last resampling."""
    plans: tuple[Any, ...]
    """For the newest generations: the columns in use, their M² D, and their scatter."""


class State(NamedTuple):
    history: Any
    shortcuts: Shortcuts | None
    count: Any
    """Resampling steps so far."""
    resampled: Any
    profile: Array
    """F of the last weights seen, at each lag up to `depth`, plus any later resampling's part."""
    depth: Any
    likelihood: Array


class Walk(NamedTuple):
    lag: Any
    rows: Array
    settled: Array
    profile: Array
    cross: tuple[Array, Array] | None
    """As `settled` and `profile`, for the products of row 0 with the others."""
    level: Array
    reach: Array
    crowding: Array
    """Σ W² at each row's last mark: one over the number of ancestors that carry its F."""


def _generation(backend: Backend, indices: Array) -> Generation:
    xp, draws = backend.xp, indices.shape[0]
    indices = backend.cast(indices, xp.int32)
    if draws == 1:
        return Generation(indices, None)
    small = xp.int8 if draws <= 11 else xp.int32
    unequal = sum(
        backend.cast(indices[m, :] != indices[other, :], small)
        for m in range(draws)
        for other in range(m)
    )
    return Generation(indices, 2 * unequal)


def _plan_walk(backend: Backend, generations: tuple[Generation, ...]) -> tuple[Any, ...]:
    plans = backend.plan_scatters([generation.indices for generation in generations])
    return tuple(
        (
            columns,
            None if unequal is None else backend.cast(backend.take(unequal, columns)),
            scatter,
        )
        for (columns, scatter), (_, unequal) in zip(plans, generations, strict=False)
    )


class Lagged(Estimator):
    @property
    @abstractmethod
    def _plan(self) -> tuple[int, int, bool]:
        """The number of draws, the greatest lag, and whether the lag adapts."""

    def _start(self, context: Context, particles: Array) -> Any:
        backend, n = context.backend, particles.shape[0]
        draws, cap, _ = self._plan
        history = backend.new_history(
            lambda: _generation(backend, backend.zeros((draws, n), backend.index)), cap
        )
        shortcuts = None if backend.staged else Shortcuts(0, ())
        return State(
            history, shortcuts, 0, False, backend.full((cap + 1,), 1 / n), 0, backend.zeros(())
        )

    def _update(self, context: Context, state: Any, move: Move) -> tuple[Any, Any]:
        draws, cap, _ = self._plan

        def make() -> tuple[Generation, Any]:
            indices, fault = metropolis_draws(context, move, draws)
            return _generation(context.backend, indices), fault

        profile = context.backend.cond(
            move.resampled,
            lambda: self._after_resampling(context.backend, state, move),
            lambda: state.profile,
        )
        history, fault = context.backend.push(state.history, make, move.resampled, cap)
        shortcuts = state.shortcuts
        if shortcuts is not None:
            age, plans = (0, ()) if move.resampled else (shortcuts.age + 1, shortcuts.plans)
            # Plan when this generation has lasted, or at once if the one before it did.
            if (age == _LASTING and not plans) or (move.resampled and shortcuts.age >= _LASTING):
                plans = _plan_walk(context.backend, history[: min(state.depth + 1, _PLANNED)])
            shortcuts = Shortcuts(age, plans)
        count = state.count + move.resampled
        return State(history, shortcuts, count, move.resampled, profile, *state[5:]), fault

    def _after_resampling(self, backend: Backend, state: State, move: Move) -> Array:
        """The profile of the last weights, plus what resampling alone adds to it."""
        if move.noise is not None:
            walk = self._walk(backend, state, move.noise, move.noise[None, :], False, state.depth)
            return state.profile + walk.profile[:, 0]
        # Families that have merged already cannot merge again. With several draws, merged
        # paths part again, and there is no such discount.
        unmerged = 1 - state.profile if self._plan[0] == 1 else 1
        return state.profile + unmerged / move.weights.shape[0]

    def _forms(self, context: Context, state: Any, weights: Array, v: Array, cross: bool) -> Forms:
        walk = self._walk(context.backend, state, weights, v, cross)
        return self._read(context.backend, state, walk, weights.shape[0])

    def _observe(self, context: Context, state: Any, weights: Array, v: Array) -> tuple[Any, Forms]:
        backend, n = context.backend, weights.shape[0]
        cap = self._plan[1]
        walk = self._walk(backend, state, weights, v, False)
        profile = walk.profile[:, 0]
        lag = backend.lesser(walk.lag, state.depth + state.resampled)
        now, before = backend.row(profile, lag), 1 / n
        if cap > 0:
            before = backend.row(state.profile, lag - state.resampled)
        else:
            before = backend.select(state.resampled, before, state.profile[0])
        likelihood = state.likelihood + (now - before)
        state = state._replace(profile=profile, depth=walk.lag, likelihood=likelihood)
        return state, self._read(backend, state, walk, n)

    def _walk(
        self,
        backend: Backend,
        state: State,
        weights: Array,
        v: Array,
        cross: bool,
        depth: Any = None,
    ) -> Walk:
        """Walk as far back as the rule says, or to the given depth."""
        xp = backend.xp
        draws, cap, adaptive = self._plan
        adaptive = adaptive and depth is None
        limit = backend.lesser(state.count, cap) if depth is None else depth
        plans = () if state.shortcuts is None else state.shortcuts.plans
        if plans:
            weights, v = backend.take(weights, plans[0][0]), backend.take(v, plans[0][0], axis=1)

        def proceed(walk: Walk) -> Any:
            if not adaptive or (not backend.staged and walk.lag >= limit):
                return walk.lag < limit
            return (walk.lag < limit) & (xp.max(walk.reach) > backend.real(walk.lag))

        def step_back(walk: Walk) -> Walk:
            lag, settled, products = walk.lag + 1, walk.settled, walk.cross
            if plans and walk.lag < len(plans):
                _, unequal, scatter = plans[walk.lag]
                rows = scatter(walk.rows)
            else:
                indices, unequal = backend.recall(state.history, walk.lag)
                rows = backend.scatter_mean(indices, walk.rows)
            if unequal is not None:
                settled = settled + backend.sum_squares(walk.rows, unequal) / draws**2
            squares = backend.sum_squares(rows)
            total = settled + squares
            if products is not None:
                passed = products[0]
                if unequal is not None:
                    factors = backend.cast(unequal) / draws**2
                    passed = passed + walk.rows @ (factors * walk.rows[0, :])
                products = passed, backend.set_row(products[1], lag, passed + rows @ rows[0, :])
            level, reach, crowding = walk.level, walk.reach, squares[:1]
            if adaptive:
                mark = (total[1:] > level) & (reach >= backend.real(lag))
                level = xp.where(mark, _MARK_GROWTH * total[1:], level)
                reach = xp.where(mark, backend.real(lag + lag // 2 + 2), reach)
                crowding = xp.where(mark, crowding, walk.crowding)
            profile = backend.set_row(walk.profile, lag, total)
            return Walk(lag, rows, settled, profile, products, level, reach, crowding)

        rows = backend.join_rows(weights, v)
        total, zero = backend.sum_squares(rows), backend.zeros((rows.shape[0],))

        def new_profile(first: Array) -> Array:
            return backend.set_row(backend.zeros((cap + 1, rows.shape[0])), 0, first)

        products = (zero, new_profile(rows @ weights)) if cross else None
        reach = backend.full((v.shape[0],), 2 if adaptive else cap)
        level, crowding = _MARK_GROWTH * total[1:], zero[1:] + total[0] if adaptive else total[:1]
        start = Walk(0, rows, zero, new_profile(total), products, level, reach, crowding)
        return backend.while_loop(proceed, step_back, start) if cap else start

    def _read(self, backend: Backend, state: State, walk: Walk, n: int) -> Forms:
        xp = backend.xp
        _, cap, adaptive = self._plan
        profile = walk.profile[:, 1:]
        flags = backend.flag(walk.crowding > 1 / _MIN_ANCESTORS, Flag.COLLAPSE)
        if adaptive:
            # Each row stops where it would have stopped alone.
            lags = backend.arange(cap + 1, backend.dtype)[:, None]
            profile = xp.where(lags <= walk.reach, profile, 0.0)
        variance = xp.max(profile, axis=0) if adaptive else backend.row(profile, walk.lag)
        if not backend.surely(lambda: walk.lag < cap):
            if adaptive:
                earlier = xp.max(profile[: 2 * cap // 3 + 1, :], axis=0)
                cut = (walk.reach > cap) & (variance > _STILL_GROWING * earlier)
            else:
                cut = variance > _FIXED_LAG_GROWING * xp.max(profile[: cap // 2 + 1, :], axis=0)
            flags = flags | backend.flag(cut & backend.scalar(state.count > cap), Flag.LAG)
        cross = None
        if walk.cross is not None:
            cross = backend.row(walk.cross[1], walk.lag)[1:]
        # Every generation adds variance, so the total is at least the newest one's share.
        floor = backend.at_least(state.profile[0] - 1 / n, 0.0)
        return Forms(variance, cross, flags, xp.maximum(state.likelihood, floor), xp.max(flags))
