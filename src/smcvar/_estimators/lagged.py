"""What `Sweep` and `Genealogy` share: a window of generations, and how to read a walk through it.

The F of the weights, less what resampling alone adds, is the variance that the last λ generations
give the log-likelihood. Its change from one step to the next, both taken back to the same
generation, is added to a running total.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._kernels.sampled import metropolis_draws
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .base import Estimator, Forms
from .walk import Generation, Rule, Walk, generation, plan_walk, walk_back

_STILL_GROWING = 1.1
_PLANNED = 8
_LASTING = 3
_FIXED_LAG_GROWING = 1.45
_MIN_ANCESTORS = 3


class Shortcuts(NamedTuple):
    """A generation that lasts is walked many times, so it pays to prepare that walk."""

    age: int
    """Steps since the last resampling."""
    plans: tuple[Any, ...]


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


class Lagged(Estimator):
    @property
    @abstractmethod
    def _rule(self) -> Rule: ...

    def _start(self, context: Context, particles: Array) -> Any:
        backend, n = context.backend, particles.shape[0]
        draws, cap, _ = self._rule
        history = backend.new_history(
            lambda: generation(backend, backend.zeros((draws, n), backend.index)), cap
        )
        shortcuts = None if backend.staged else Shortcuts(0, ())
        return State(
            history, shortcuts, 0, False, backend.full((cap + 1,), 1 / n), 0, backend.zeros(())
        )

    def _update(self, context: Context, state: Any, move: Move) -> tuple[Any, Any]:
        draws, cap, _ = self._rule

        def make() -> tuple[Generation, Any]:
            indices, fault = metropolis_draws(context, move, draws)
            return generation(context.backend, indices), fault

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
                plans = plan_walk(context.backend, history[: min(state.depth + 2, _PLANNED)])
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
        unmerged = 1 - state.profile if self._rule.draws == 1 else 1
        return state.profile + unmerged / move.weights.shape[0]

    def _forms(self, context: Context, state: Any, weights: Array, v: Array, cross: bool) -> Forms:
        walk = self._walk(context.backend, state, weights, v, cross)
        return self._read(context.backend, state, walk, weights.shape[0])

    def _observe(self, context: Context, state: Any, weights: Array, v: Array) -> tuple[Any, Forms]:
        backend, n = context.backend, weights.shape[0]
        cap = self._rule.cap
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
        rule = self._rule if depth is None else self._rule._replace(adaptive=False)
        limit = backend.lesser(state.count, rule.cap) if depth is None else depth
        plans = () if state.shortcuts is None else state.shortcuts.plans
        return walk_back(backend, rule, state.history, plans, limit, weights, v, cross)

    def _read(self, backend: Backend, state: State, walk: Walk, n: int) -> Forms:
        xp = backend.xp
        _, cap, adaptive = self._rule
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
