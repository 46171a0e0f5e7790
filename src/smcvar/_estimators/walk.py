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

from typing import NamedTuple, Self

from .._backend import Array, Backend, Counter, Flags, History, Sharing
from .._kernels.sampled import metropolis_draws
from .._kernels.transition import Context, Move
from .lags import Profiles, Rule, choose_lags

_SHORTEST_GUESS = 6  # the reach of a plateau at lag 3, which few models beat


class Generation(NamedTuple):
    """The edges from one generation to the one before it."""

    parents: Sharing
    unequal: Array
    """For each particle, the ordered pairs of its draws that differ."""


def make_generation(backend: Backend, indices: Array) -> Generation:
    """From the draws J, of shape (M, N)."""
    xp, (draws, n) = backend.xp, indices.shape
    small = xp.int8 if draws * (draws - 1) < 2**7 else xp.int32
    unequal = backend.zeros((n,), small)
    for m, other in _pairs(draws):
        unequal += backend.cast(indices[m, :] != indices[other, :], small)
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
    profiles: Profiles
    needed: Counter
    """The age that the rule asks for, having seen these profiles."""


class ParentGraph(NamedTuple):
    """The last few generations, with M parents for each particle."""

    history: History
    generation: Counter
    """The resampling steps so far."""
    unread: Counter
    """How many of them came since a block was last read."""
    depth: Counter
    """The lag that the last block needed, from which the next starts."""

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
        self, context: Context, rule: Rule, notes: Array, generations: Array, judged: int
    ) -> tuple[Self, Profiles]:
        """Walk flows (steps, rows, N) back until the rule is content with `judged` rows v.

        Finding that out makes a device wait. So the walk first goes as far as the last one did.
        """
        backend, control, xp = context.backend, context.backend.control, context.backend.xp
        steps, rows, n = notes.shape
        entries = self.generation - generations
        columns = xp.reshape(notes, (steps * rows, n))
        column_entries = xp.reshape(xp.broadcast_to(entries[:, None], (steps, rows)), (-1,))

        def extend(walk: _Walk, needed: Counter) -> _Progress:
            walk = self._walk(backend, walk, needed, columns, column_entries)
            profiles = _by_lag(backend, rule, walk, entries, rows)
            reach = choose_lags(backend, rule, profiles.values[..., 1 : 1 + judged]).reach
            ages = entries + xp.minimum(xp.max(reach, axis=1), generations)
            return _Progress(walk=walk, profiles=profiles, needed=control.count(xp.max(ages)))

        unknown = backend.zeros((rule.cap + 1, steps, rows))
        guess = self.unread + control.lesser(rule.cap, control.greater(self.depth, _SHORTEST_GUESS))
        done = control.while_loop(
            lambda now: now.walk.age < now.needed,
            lambda now: extend(now.walk, now.needed),
            _Progress(
                walk=_unstarted(context, rule, n, steps * rows),
                profiles=Profiles(values=unknown, crowding=unknown[..., 0]),
                needed=control.lesser(guess, self.generation),
            ),
        )
        return self._replace(unread=0, depth=done.needed - self.unread), done.profiles

    def whole_profile(self, context: Context, rule: Rule, flow: Array) -> Array:
        """F of one flow through the newest generation, at every lag."""
        backend = context.backend
        entries = backend.zeros((1,), backend.index)
        depth = backend.control.lesser(self.generation, rule.cap)
        walk = _unstarted(context, rule, flow.shape[0], 1)
        walk = self._walk(backend, walk, depth, flow[None, :], entries)
        return _by_lag(backend, rule, walk, entries, 1).values[:, 0, 0]

    def _walk(
        self, backend: Backend, walk: _Walk, age: Counter, columns: Array, entries: Array
    ) -> _Walk:
        """Go on to the given age. Each of the `columns` enters at the age in `entries`."""
        control = backend.control

        def one_more(now: _Walk) -> _Walk:
            def back() -> Array:
                passed = control.recall(self.history, self.generation, now.age)
                return step_back(backend, passed, now.flows)

            age, flows = now.age + 1, now.flows if (now.age < 0) is True else back()
            if (age > self.unread) is not True:
                flows = backend.tuned.replace_columns(flows, entries == age, columns)
            found = squares(backend, control.recall(self.history, self.generation, age), flows)
            return _Walk(age=age, flows=flows, table=backend.set_row(now.table, age, found))

        return control.while_loop(lambda now: now.age < age, one_more, walk)


def _capacity(context: Context, rule: Rule) -> int:
    """The oldest step of a block may be a whole block behind, and then go back by the cap."""
    return rule.cap + context.block + 1


def _unstarted(context: Context, rule: Rule, n: int, columns: int) -> _Walk:
    zeros = context.backend.zeros
    return _Walk(
        age=-1, flows=zeros((n, columns)), table=zeros((_capacity(context, rule), 2, columns))
    )


def _by_lag(backend: Backend, rule: Rule, walk: _Walk, entries: Array, rows: int) -> Profiles:
    """Count each step's lags from its own generation. Past the walk's end, F stays level."""
    xp, steps = backend.xp, entries.shape[0]
    nodes, edges = walk.table[:, 0, :], walk.table[:, 1, :]
    values = nodes + (backend.tuned.cumulative_sum(edges) - edges) / rule.draws**2
    ages = backend.at_most(backend.arange(rule.cap + 1)[:, None] + entries, walk.age)
    places = xp.reshape(ages * steps + backend.arange(steps), (-1,))

    def gathered(table: Array) -> Array:
        return xp.reshape(backend.take(xp.reshape(table, (-1, rows)), places), (-1, steps, rows))

    return Profiles(values=gathered(values), crowding=gathered(nodes)[..., 0])
