"""The walk back through the graph of possible parents.

At each resampling, particle k keeps M possible parents J¹[k] … Jᴹ[k], drawn from its row of the
backward kernel. A flow f goes back through them:

    edge m of particle k carries   uᵐ[k] = (f[k] + eᵐ[k]) / M
    one generation back            f ← scatter_add(J, u)
    F(λ) = Σ over the λ generations passed of Σₖ Σ_{Jᵐ[k] ≠ Jᵐ′[k]} uᵐ[k] uᵐ′[k]  +  Σᵢ f[i]²

That is the squares of the flows through the nodes, less the squares of those along the edges.
F is the variance that those generations give the quantity whose error is f. For a filter mean
and for the log-likelihood e is 0. For a smoothed sum it is the weight that passes through the
edge, times the amount by which the sum along that edge differs from its mean over the edges.

A block of steps goes back together, with each step's flows as columns of one matrix, which they
enter at their own generation. A generation then costs one sparse product, whatever the lag.
"""

from functools import partial
from typing import NamedTuple, Self

from .._backend import Array, Backend, Counter, Flags, History, Predicate, Sharing
from .._kernels.sampled import metropolis_draws
from .._kernels.transition import Context, Move
from .lags import Lags, Profiles, Rule, choose_lags

_SHORTEST_GUESS = 6  # the reach of a plateau at lag 3, which few models beat


class Generation(NamedTuple):
    """The edges from one generation to the one before it."""

    parents: Sharing
    unequal: Array
    """For each particle, the ordered pairs of its draws that differ."""


def make_generation(backend: Backend, indices: Array) -> Generation:
    """From the draws J, of shape (M, N)."""
    xp, draws = backend.xp, indices.shape[0]
    small = xp.int8 if draws * (draws - 1) < 2**7 else xp.int32
    unequal = sum(backend.cast(indices[m, :] != indices[k, :], small) for m, k in _pairs(draws))
    return Generation(parents=backend.tuned.sharing(indices), unequal=2 * unequal)


def _pairs(draws: int) -> list[tuple[int, int]]:
    return [(m, other) for m in range(draws) for other in range(m)]


def squares(
    backend: Backend, generation: Generation, flows: Array, extra: Array | None = None
) -> Array:
    """For each column of the flows (N, c): Σ f², and M² times this generation's sum over edges.

    `extra` is e, of shape (M, N, c).
    """
    both = backend.tuned.column_squares(flows, generation.unequal)
    if extra is None:
        return both
    indices, edges = backend.tuned.shared_indices(generation.parents), flows + extra
    products = backend.zeros((flows.shape[1],))
    for m, other in _pairs(indices.shape[0]):
        apart = backend.cast(indices[m, :] != indices[other, :])
        products += 2 * (apart @ (edges[m, ...] * edges[other, ...]))
    return backend.xp.stack([both[0, :], products])


def step_back(
    backend: Backend, generation: Generation, flows: Array, extra: Array | None = None
) -> Array:
    """The flows one generation earlier."""
    xp, flows = backend.xp, backend.tuned.share(generation.parents, flows)
    if extra is None:
        return flows
    draws, n, columns = extra.shape
    indices = xp.reshape(backend.tuned.shared_indices(generation.parents), (-1,))
    rows = xp.matrix_transpose(xp.reshape(extra, (-1, columns)))
    return flows + xp.matrix_transpose(backend.tuned.scatter_add(indices, rows, n)) / draws


class _Walk(NamedTuple):
    age: Counter
    """The generations passed."""
    flows: Array
    table: Array
    """Shape (ages, 2, columns): the `squares` at each age so far."""


class _Progress(NamedTuple):
    walk: _Walk
    found: tuple[Profiles, Lags] | None
    needed: Counter
    """The age that the rule asks for, having seen that."""


class ParentGraph(NamedTuple):
    """The last few generations, with M parents for each particle."""

    history: History
    generation: Counter
    """The resampling steps so far."""
    unread: Counter
    """How many of them came since a block was last read."""
    depth: Counter
    """The lag that the last block needed, from which the next starts."""
    traced: Predicate | None = None
    """Whether to follow the ancestors alone, the other draws being wrong. None for never."""

    @classmethod
    def start(cls, context: Context, rule: Rule, n: int) -> Self:
        """Independent particles. Their parents are never followed."""
        backend = context.backend
        first = make_generation(backend, backend.zeros((rule.draws, n), backend.index))
        history = backend.control.new_history(first, _capacity(context, rule))
        return cls(history=history, generation=0, unread=0, depth=0)

    def grown(self, context: Context, rule: Rule, move: Move) -> tuple[Self, Flags]:
        """With a further generation, if the move resampled."""

        def make() -> tuple[Generation, Flags]:
            indices, fault = metropolis_draws(context, move, rule.draws)
            return make_generation(context.backend, indices), fault

        added, control = move.resampling.happened, context.backend.control
        history, fault = control.push(
            self.history, self.generation, make, added, _capacity(context, rule)
        )
        counts = self.generation + added, self.unread + added
        return self._replace(history=history, generation=counts[0], unread=counts[1]), fault

    def note(self, backend: Backend, rule: Rule, flows: Array) -> Array:
        """The flows themselves wait for the walk."""
        return flows

    def profiles(
        self, context: Context, rule: Rule, notes: Array, generations: Array | None, judged: int
    ) -> tuple[Self, Profiles, Lags]:
        """Walk flows (steps, rows, N) back until the rule is content with `judged` rows v.

        `generations` is None for a single step of the present generation. Asking the rule takes
        time, and makes a device wait, so the walk first goes nearly as far as the last one did.
        """
        backend, control, xp = context.backend, context.backend.control, context.backend.xp
        steps, rows, n = notes.shape
        columns = xp.reshape(notes, (steps * rows, n))
        entries, behind = None, 0
        if generations is not None:
            entries, behind = self.generation - generations, self.unread

        def judge(walk: _Walk) -> tuple[Profiles, Lags]:
            profiles = _by_lag(backend, rule, walk.table, entries, rows)
            return profiles, choose_lags(backend, rule, profiles.values[..., 1 : 1 + judged])

        def extend(now: _Progress) -> _Progress:
            walk = self._walk(backend, now.walk, now.needed, columns, entries)
            profiles, lags = judge(walk)
            ages = lags.reach if entries is None else lags.reach + entries[:, None]
            needed = control.lesser(control.count(xp.max(ages)), self.generation)
            return _Progress(walk=walk, found=(profiles, lags), needed=needed)

        start = _unstarted(context, rule, columns, entries)
        guess = control.lesser(
            rule.cap, control.greater(self.depth - self.depth // 8, _SHORTEST_GUESS)
        )
        done = control.while_loop(
            lambda now: now.walk.age < now.needed,
            extend,
            _Progress(
                walk=start,
                found=control.placeholder(lambda: judge(start)),
                needed=control.lesser(behind + guess, self.generation),
            ),
        )
        assert done.found is not None
        return self._replace(unread=0, depth=done.needed - behind), *done.found

    def whole_profile(self, context: Context, rule: Rule, flow: Array) -> Array:
        """F of one flow through the newest generation, at every lag that there is."""
        backend, columns = context.backend, flow[None, :]
        depth = backend.control.lesser(self.generation, rule.cap)
        walk = self._walk(backend, _unstarted(context, rule, columns, None), depth, columns, None)
        return _by_lag(backend, rule, walk.table, None, 1).values[:, 0, 0]

    def _recall(self, backend: Backend, age: Counter) -> Generation:
        generation = backend.control.recall(self.history, self.generation, age)
        if self.traced is None or self.traced is False:
            return generation
        indices = backend.tuned.shared_indices(generation.parents)
        ancestors = backend.xp.broadcast_to(indices[:1, :], indices.shape)
        return make_generation(backend, backend.control.select(self.traced, ancestors, indices))

    def _walk(
        self, backend: Backend, walk: _Walk, age: Counter, columns: Array, entries: Array | None
    ) -> _Walk:
        """Go on to the given age. Each step's `columns` enter at the age in `entries`."""
        xp, recall = backend.xp, partial(self._recall, backend)
        if entries is not None:
            each = xp.broadcast_to(
                entries[:, None], (entries.shape[0], columns.shape[0] // entries.shape[0])
            )
            entries = xp.reshape(each, (-1,))

        def one_more(now: _Walk) -> _Walk:
            # In interpreted code the ages are known, and needless work is left out.
            age, flows = now.age + 1, now.flows
            if (age == 0) is not True:
                flows = step_back(backend, recall(now.age), flows)
            if entries is None:
                flows = backend.control.select(age == 0, now.flows, flows)
            elif (age > self.unread) is not True:
                flows = backend.tuned.replace_columns(flows, entries == age, columns)
            return _Walk(
                age, flows, backend.set_row(now.table, age, squares(backend, recall(age), flows))
            )

        return backend.control.while_loop(lambda now: now.age < age, one_more, walk)


def _capacity(context: Context, rule: Rule) -> int:
    """The oldest step of a block may be a whole block behind, and then go back by the cap."""
    return rule.cap + context.block + 1


def _unstarted(context: Context, rule: Rule, columns: Array, entries: Array | None) -> _Walk:
    backend, (count, n) = context.backend, columns.shape
    flows = backend.xp.matrix_transpose(columns) if entries is None else backend.zeros((n, count))
    return _Walk(age=-1, flows=flows, table=backend.zeros((_capacity(context, rule), 2, count)))


def _by_lag(
    backend: Backend, rule: Rule, table: Array, entries: Array | None, rows: int
) -> Profiles:
    """Count each step's lags from its own generation. Past the walk's end, F is too low."""
    xp, lags = backend.xp, rule.cap + 1
    nodes, edges = table[:, 0, :], table[:, 1, :]
    values = nodes + (backend.tuned.cumulative_sum(edges) - edges) / rule.draws**2
    if entries is None:
        return Profiles(values=values[:lags, None, :], crowding=nodes[:lags, :1])
    steps = entries.shape[0]
    places = xp.reshape(
        (backend.arange(lags)[:, None] + entries) * steps + backend.arange(steps), (-1,)
    )

    def gathered(by_age: Array) -> Array:
        return xp.reshape(backend.take(xp.reshape(by_age, (-1, rows)), places), (lags, steps, rows))

    return Profiles(values=gathered(values), crowding=gathered(nodes)[..., 0])
