"""The walk back through recent resampling steps.

Each step is remembered as M draws J from the rows of its backward kernel. Going back, a
vector v is shared out among those draws, and at lag λ

    F(λ) = Σ over the steps passed of Σₖ D[k] v[k]²  +  Σᵢ v[i]²,

where D[k] is the share of the pairs of particle k's draws that differ. With the centred test
function as v, F is the variance of the mean. With M = 1, D is 0 and this is genealogy tracing.
The weights W make the same walk, as row 0.
"""

from typing import Any, NamedTuple

from .._backend import Array, Backend

_MARK_GROWTH = 1.01


class Rule(NamedTuple):
    draws: int
    cap: int
    """The greatest lag."""
    adaptive: bool
    """Whether to stop once F has stopped growing."""


class Generation(NamedTuple):
    indices: Array
    unequal: Array | None
    """M² D, as small integers to save memory."""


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


def generation(backend: Backend, indices: Array) -> Generation:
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


def plan_walk(backend: Backend, generations: tuple[Generation, ...]) -> tuple[Any, ...]:
    """For each generation: the columns in use, M² D of the last ones, and a faster scatter."""
    plans = backend.plan_scatters([one.indices for one in generations])
    prepared = []
    for (columns, single, scatter), (_, unequal) in zip(plans, generations, strict=False):
        if unequal is not None:
            unequal = backend.cast(backend.take(unequal, columns[single:]))
        prepared.append((columns, unequal, scatter))
    return tuple(prepared)


def walk_back(
    backend: Backend,
    rule: Rule,
    history: Any,
    plans: tuple[Any, ...],
    limit: Any,
    weights: Array,
    v: Array,
    cross: bool,
) -> Walk:
    """Walk back through at most `limit` generations."""
    xp, (draws, cap, adaptive) = backend.xp, rule

    def proceed(now: Walk) -> Any:
        if not adaptive or (not backend.staged and now.lag >= limit):
            return now.lag < limit
        return (now.lag < limit) & (xp.max(now.reach) > backend.real(now.lag))

    def step_back(now: Walk) -> Walk:
        lag, settled, products = now.lag + 1, now.settled, now.cross
        if plans and now.lag < len(plans):
            _, unequal, scatter = plans[now.lag]
            rows = scatter(now.rows)
        else:
            indices, unequal = backend.recall(history, now.lag)
            rows = backend.scatter_mean(indices, now.rows)
        if unequal is not None:
            split = now.rows[:, now.rows.shape[1] - unequal.shape[0] :]  # elsewhere D is 0
            settled = settled + backend.sum_squares(split, unequal) / draws**2
        squares = backend.sum_squares(rows)
        total = settled + squares
        if products is not None:
            passed = products[0]
            if unequal is not None:
                factors = backend.cast(unequal) / draws**2
                passed = passed + split @ (factors * split[0, :])
            products = passed, backend.set_row(products[1], lag, passed + rows @ rows[0, :])
        level, reach, crowding = now.level, now.reach, squares[:1]
        if adaptive:
            mark = (total[1:] > level) & (reach >= backend.real(lag))
            level = xp.where(mark, _MARK_GROWTH * total[1:], level)
            reach = xp.where(mark, backend.real(lag + lag // 2 + 2), reach)
            crowding = xp.where(mark, crowding, now.crowding)
        profile = backend.set_row(now.profile, lag, total)
        return Walk(lag, rows, settled, profile, products, level, reach, crowding)

    rows = backend.join_rows(weights, v, plans[0][0] if plans else None)
    total, zero = backend.sum_squares(rows), backend.zeros((rows.shape[0],))

    def new_profile(first: Array) -> Array:
        return backend.set_row(backend.zeros((cap + 1, rows.shape[0])), 0, first)

    products = (zero, new_profile(rows @ rows[0, :])) if cross else None
    reach = backend.full((v.shape[0],), 2 if adaptive else cap)
    level = _MARK_GROWTH * total[1:]
    crowding = xp.broadcast_to(total[:1], level.shape) if adaptive else total[:1]
    start = Walk(0, rows, zero, new_profile(total), products, level, reach, crowding)
    return backend.while_loop(proceed, step_back, start) if cap else start
