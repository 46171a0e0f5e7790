"""What `Sweep` and `Genealogy` share: a graph of parents, a rule for the lag, and the gains."""

from abc import abstractmethod
from typing import NamedTuple

from .._backend import Array, Backend, Flags, map_tree
from .._inputs.states import States
from .._kernels.transition import Context, Move, Reliance
from .base import Estimator, Variance
from .gains import Depths, Gains, add_gains, no_gains
from .lags import Cuts, Lags, Profiles, Rule, flagged_variance, lasting_cut, later_cuts, no_cuts
from .tree import FamilyTree
from .walk import ParentGraph, walk_block


class LaggedState(NamedTuple):
    graph: ParentGraph | FamilyTree
    noise: Array | None
    """F by lag of the last resampling's offspring noise, or None if that is multinomial."""
    even: Array | None
    """F by lag of the equal weights after a waste-free resampling, and 0 after any other."""
    gains: Gains
    cuts: Cuts
    """Only the variances of the particles' own means count here."""


class LaggedNote(NamedTuple):
    """Some steps' flows, with the fields of `LaggedState` that held in their generation."""

    flows: Array
    """In the form that the graph's `note` method gives them."""
    generation: Array
    noise: Array | None
    even: Array | None


class Lagged(Estimator):
    """An estimator that looks back through a bounded number of generations."""

    @property
    @abstractmethod
    def _rule(self) -> Rule: ...

    @property
    def _published(self) -> bool:
        return not self._rule.adaptive

    def _block_size(self, backend: Backend, n: int) -> int:
        return super()._block_size(backend, n) if self._rule.draws == 1 else walk_block(n)

    def _start(self, context: Context, particles: States) -> LaggedState:
        backend, rule = context.backend, self._rule
        graph = (FamilyTree if rule.draws == 1 else ParentGraph).start(context, rule)
        if isinstance(graph, ParentGraph) and context.reliance is Reliance.UNTIL_REFUTED:
            graph = graph._replace(traced=False if context.checks_density else None)
        return LaggedState(
            graph=graph,
            noise=None if context.scheme.independent else backend.zeros((rule.cap + 1,)),
            even=None if context.sorted_ancestors else backend.zeros((rule.cap + 1,)),
            gains=no_gains(backend, rule),
            cuts=no_cuts(backend, rule),
        )

    def _update(
        self, context: Context, state: LaggedState, move: Move
    ) -> tuple[LaggedState, Flags]:
        resampling, noise = move.resampling, state.noise
        if isinstance(state.graph, ParentGraph) and state.graph.traced is not None:
            state = state._replace(graph=state.graph._replace(traced=move.density_refuted))
        if resampling.happened is False:
            return state, 0
        if noise is not None:
            noise = context.backend.control.cond(
                resampling.happened,
                lambda: state.graph.whole_profile(context, self._rule, resampling.noise),
                lambda: state.noise,
            )
        if resampling.repeats is not None:
            state = self._with_repeats(context, state, move)
        graph, fault = state.graph.grown(context, self._rule, move)
        return state._replace(graph=graph, noise=noise), fault

    def _with_repeats(self, context: Context, state: LaggedState, move: Move) -> LaggedState:
        backend, control, resampling = context.backend, context.backend.control, move.resampling

        def walked() -> Array:
            shares = backend.cast(backend.tuned.offspring(move.ancestors)) / context.n
            return state.graph.whole_profile(context, self._rule, shares)

        def latest() -> Array:
            is_waste_free = backend.scalar(resampling.repeats) > 1
            if not control.staged and not backend.readable(is_waste_free):
                return walked() * backend.cast(is_waste_free)
            return control.cond(
                control.decide(is_waste_free), walked, lambda: backend.xp.zeros_like(state.even)
            )

        return state._replace(even=control.cond(resampling.happened, latest, lambda: state.even))

    def _note(
        self, context: Context, state: LaggedState, flows: Array
    ) -> tuple[LaggedState, LaggedNote]:
        backend, graph, steps = context.backend, state.graph, flows.shape[0]
        noise, even = (
            None if x is None else backend.xp.broadcast_to(x, (steps, *x.shape))
            for x in (state.noise, state.even)
        )
        generations = backend.full((steps,), graph.generation, backend.index)
        return state, LaggedNote(graph.note(backend, self._rule, flows), generations, noise, even)

    def _walk(
        self, context: Context, state: LaggedState, notes: LaggedNote
    ) -> tuple[ParentGraph | FamilyTree, Profiles, Lags, Variance]:
        rule, judged = self._rule, notes.flows.shape[1] - 1
        behind = notes.generation if context.block > 1 else None
        graph, profiles, lags = state.graph.profiles(context, rule, notes.flows, behind, judged)
        means = flagged_variance(context.backend, rule, lags, profiles.crowding, notes.generation)
        return graph, profiles, lags, means

    def _read_aside(self, context: Context, state: LaggedState, notes: LaggedNote) -> Variance:
        return self._walk(context, state, notes)[3]

    def _read(
        self, context: Context, state: LaggedState, notes: LaggedNote, resampled: Array, own: int
    ) -> tuple[LaggedState, Variance, Variance]:
        backend, xp, rule = context.backend, context.backend.xp, self._rule
        graph, profiles, lags, means = self._walk(context, state, notes)
        generations, cuts = notes.generation, state.cuts
        if not backend.surely(lambda: not xp.any(means.flags) and cuts.last[0] < 0):
            cuts = later_cuts(backend, rule, means.flags[:, :own], generations, cuts)
            means = lasting_cut(backend, rule, means, cuts, generations)
            cuts = map_tree(lambda x: x[-1:], cuts)
        depths = xp.minimum(xp.max(lags.reach[:, :own], axis=1), generations)
        block = Depths(profiles.values[..., 0], depths)
        traced = False if graph.traced is None else graph.traced
        even, noise = map_tree(xp.matrix_transpose, (notes.even, notes.noise))
        gains, value, degrees = add_gains(
            context, rule, state.gains, traced, block, resampled, even, noise
        )
        likelihood = Variance(value, xp.max(means.flags[:, :own], axis=1), degrees=degrees)
        return state._replace(graph=graph, gains=gains, cuts=cuts), means, likelihood

    def _measure(self, context: Context, state: LaggedState, flows: Array) -> Variance:
        backend, rule, graph = context.backend, self._rule, state.graph
        notes, generations = graph.note(backend, rule, flows), backend.stack((graph.generation,))
        _, profiles, lags = graph.profiles(context, rule, notes, None, flows.shape[1] - 1)
        found = flagged_variance(backend, rule, lags, profiles.crowding, generations)
        return lasting_cut(backend, rule, found, state.cuts, generations)

    def _covariances(self, context: Context, state: LaggedState, flows: Array) -> Array:
        # F is quadratic, so F(v + s W) − F(v) − s² F(W) is 2 s times the covariance. The scale s
        # makes the two flows alike in size, which keeps the digits of the difference.
        backend, xp, k = context.backend, context.backend.xp, flows.shape[1] - 1
        flows = flows[0, ...]
        sizes = backend.tuned.inner(flows, flows)
        scale = xp.where(sizes[1:] > 0, xp.sqrt(sizes[1:] / sizes[0]), 1.0)
        mixed = xp.concat([flows, flows[1:, :] + scale[:, None] * flows[0, :]])
        notes = state.graph.note(backend, self._rule, mixed[None, ...])
        _, (values, _), lags = state.graph.profiles(context, self._rule, notes, None, k)
        weights, own, both = values[..., :1], values[..., 1 : 1 + k], values[..., 1 + k :]
        reach = backend.at_most(lags.reach, state.graph.generation)
        return backend.pick(both - own - scale * scale * weights, reach) / (2 * scale)
