"""Draws particles and weights them, for one filter or for many that share a cloud.

A guided filter moves by a proposal q in place of the transition m, and corrects by m / q. An
auxiliary one (Pitt and Shephard, 1999) also tilts the resampling by a look-ahead.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from .._backend import Array, Backend, Counter, Flags, Predicate, Random
from .._filtering.weights import keep_zeros
from .._inputs import states
from .._inputs.faults import check_output
from .._inputs.settings import check_memory
from .._inputs.states import States
from ..models._protocol import optional_method

_ARRAYS_A_STEP = 10  # two clouds, with their weights and logarithms, and the temporaries

Unweighted: TypeAlias = tuple[States, Array, Flags]
"""The tuple holds particles that are yet to meet the observation, their log-weights and faults."""


def check_particles(backend: Backend, n: int) -> None:
    """Refuse a number of particles for which the device has no room."""
    needed = _ARRAYS_A_STEP * n * backend.itemsize
    check_memory(backend, needed, f"n_particles={n}", "one step", "Use fewer particles.")


class Moves:
    """Calls the model and the proposal on a cloud of n particles, and checks what they give."""

    def __init__(self, backend: Backend, model: Any, proposal: Any, n: int) -> None:
        self.backend, self.model, self.proposal, self.n = backend, model, proposal, n
        self.look_ahead = optional_method(proposal, "log_look_ahead")
        self.is_guided = optional_method(proposal, "sample") is not None
        self._if_observed: Callable[..., Any] = backend.control.cond

    def _first(self, rng: Random, prior: Array, y: Any, observed: Predicate) -> Unweighted:
        """Draw the particles of step 0, whose log-weights start as `prior`."""
        backend, model, proposal, n = self.backend, self.model, self.proposal, self.n

        def blind() -> Unweighted:
            x, invalid = rng._watched(n, model.sample_initial, n)
            x = states.checked_first(backend, x, "model.sample_initial", n)
            return self._spoiled(0, (x, prior, 0), invalid)

        def guided() -> Unweighted:
            x, invalid = rng._watched(n, proposal.sample_initial, n, y)
            x = states.checked_first(backend, x, "proposal.sample_initial", n)
            target = self._checked("model.log_initial", 0, model.log_initial(x))
            own = self._checked("proposal.log_initial", 0, proposal.log_initial(x, y))
            return self._corrected(0, self._spoiled(0, (x, prior, 0), invalid), target - own)

        guide = observed if optional_method(proposal, "sample_initial") else False
        return self._if_observed(guide, guided, blind)

    def _ahead(self, t: Counter, x: States, y: Any, observed: Predicate) -> Array:
        """Return the log of each parent's look-ahead, which is 0 where nothing is observed."""
        return self._if_observed(
            observed,
            lambda: self._checked(
                "proposal.log_look_ahead", t, self.proposal.log_look_ahead(t, x, y)
            ),
            lambda: self.backend.zeros((self.n,)),
        )

    def _move(
        self, rng: Random, t: Counter, parents: Unweighted, y: Any, observed: Predicate
    ) -> Unweighted:
        """Draw a child of each parent. Only an observation can guide the draw."""
        if not self.is_guided:
            return self._blind(rng, t, parents, y)
        return self._if_observed(observed, self._guided, self._blind, rng, t, parents, y)

    def _blind(self, rng: Random, t: Counter, parents: Unweighted, y: Any) -> Unweighted:
        before, prior, earlier = parents
        x, invalid = rng._watched(self.n, self.model.sample_transition, t, before)
        x, fault = states.checked_next(self.backend, x, before, "model.sample_transition", t)
        return self._spoiled(t, (x, prior, earlier | fault), invalid)

    def _guided(self, rng: Random, t: Counter, parents: Unweighted, y: Any) -> Unweighted:
        before, prior, earlier = parents
        x, invalid = rng._watched(self.n, self.proposal.sample, t, before, y)
        x, fault = states.checked_next(self.backend, x, before, "proposal.sample", t)
        target = self._checked("model.log_transition", t, self.model.log_transition(t, before, x))
        own = self._checked("proposal.log_density", t, self.proposal.log_density(t, before, x, y))
        drawn = self._spoiled(t, (x, prior, earlier | fault), invalid)
        return self._corrected(t, drawn, target - own)

    def _spoiled(self, t: Counter, drawn: Unweighted, invalid: Array | None) -> Unweighted:
        """Give the weight NaN to each particle whose draw was invalid, unless it has no weight."""
        if invalid is None:
            return drawn
        x, prior, fault = drawn
        return x, self.backend.xp.where(invalid & (prior > -math.inf), math.nan, prior), fault

    def _corrected(self, t: Counter, proposed: Unweighted, log_ratio: Array) -> Unweighted:
        """Weight proposed particles by the model's density over the proposal's."""
        x, prior, fault = proposed
        return x, keep_zeros(self.backend, prior, prior + log_ratio), fault

    def _fitted(self, t: Counter, x: States, prior: Array, y: Any) -> Array:
        return prior + self._checked(
            "model.log_observation", t, self.model.log_observation(t, x, y)
        )

    def _checked(self, name: str, t: Counter, log_densities: Array) -> Array:
        if self.backend.is_ready(log_densities, (self.n,)):
            return log_densities
        return self.backend.cast(check_output(self.backend, log_densities, name, t, (self.n,)))
