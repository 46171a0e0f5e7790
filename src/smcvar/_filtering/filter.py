"""One step of a bootstrap, guided or auxiliary particle filter.

A step resamples if the effective sample size is low, moves each particle, and weights it. A
guided filter moves by a proposal q in place of the transition m, and corrects by m / q. An
auxiliary one (Pitt and Shephard, 1999) also tilts the resampling by a look-ahead, and divides
that out afterwards.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Backend, Counter, Flags, Key, Predicate, Random
from .._inputs import states
from .._inputs.faults import Fault, check_output, require
from .._inputs.settings import check_memory, checked_integer, checked_threshold
from .._inputs.states import States
from ..models._protocol import optional_method
from .resampling import NO_RESAMPLING, Resampling, Scheme, checked_scheme
from .weights import Cloud, keep_zeros, normalize

_ARRAYS_A_STEP = 10  # two clouds, with their weights and logarithms, and the temporaries


@dataclass(frozen=True)
class FilterSettings:
    """The options of a filter, apart from its model and proposal."""

    n: int
    scheme: Scheme
    ess_threshold: float


def checked_settings(n_particles: int, resampling: str, ess_threshold: float) -> FilterSettings:
    """The settings, from the arguments of a public function."""
    return FilterSettings(
        scheme=checked_scheme(resampling),
        ess_threshold=checked_threshold(ess_threshold),
        n=checked_integer("n_particles", n_particles, 2),
    )


def check_particles(backend: Backend, n: int) -> None:
    """Refuse an N for which not even a bare filter of a scalar state has room."""
    needed = _ARRAYS_A_STEP * n * backend.itemsize
    check_memory(backend, needed, f"n_particles={n}", "one step", "Use fewer particles.")


class Step(NamedTuple):
    """All that a step of the filter found."""

    cloud: Cloud
    prior: Array
    """Log-weights before the observation, on the scale that makes them sum to about 1."""
    resampling: Resampling
    increment: Array
    """The logarithm of the estimate of p(y | earlier observations)."""
    fault: Flags


class _Unweighted(NamedTuple):
    """Particles that have not met the observation yet."""

    particles: States
    prior: Array
    fault: Flags


class Filter:
    """The steps of one filter. They are pure: all that changes is passed in and returned."""

    def __init__(
        self, backend: Backend, model: Any, proposal: Any, settings: FilterSettings, ragged: bool
    ) -> None:
        self.ragged = ragged
        self.backend, self.model, self.proposal = backend, model, proposal
        self.n, self.scheme, self.threshold = settings.n, settings.scheme, settings.ess_threshold
        self.look_ahead = optional_method(proposal, "log_look_ahead")
        self.is_guided = optional_method(proposal, "sample") is not None

    def start(self, key: Key, y: Any, observed: Predicate) -> Step:
        """Draw the first particles, and weight them by y if it was `observed`."""
        backend, model, proposal, n = self.backend, self.model, self.proposal, self.n
        check_particles(backend, n)
        rng = Random._from_key(key, backend)
        equal = backend.full((n,), -math.log(n))

        def blind() -> _Unweighted:
            x = states.checked_first(
                backend, model.sample_initial(rng, n), "model.sample_initial", n
            )
            return _Unweighted(particles=x, prior=equal, fault=0)

        def guided() -> _Unweighted:
            x = proposal.sample_initial(rng, n, y)
            x = states.checked_first(backend, x, "proposal.sample_initial", n)
            target = self._checked("model.log_initial", 0, model.log_initial(x))
            own = self._checked("proposal.log_initial", 0, proposal.log_initial(x, y))
            return self._corrected(0, x, equal, target - own)

        guide = observed if optional_method(proposal, "sample_initial") else False
        drawn = backend.control.cond(guide, guided, blind)
        return self._weigh(0, drawn, NO_RESAMPLING, self._suited(y, drawn.particles), observed)

    def advance(self, key: Key, t: Counter, previous: Cloud, y: Any, observed: Predicate) -> Step:
        """Resample if need be, move to step t, and weight."""
        rng = Random._from_key(key, self.backend)
        y = self._suited(y, previous.particles)
        resampling, parents = self._select(rng, t, previous, y, observed)
        return self._weigh(t, self._move(rng, t, parents, y, observed), resampling, y, observed)

    def replay(
        self,
        key: Key,
        t: Counter,
        x: States,
        resampling: tuple[Predicate, Callable[[], Array]],
        y: Any,
        observed: Predicate,
    ) -> States:
        """The particles that `advance` drew, given whether it resampled and with what ancestors."""
        backend, rng, (happened, ancestors) = (
            self.backend,
            Random._from_key(key, self.backend),
            resampling,
        )

        def draw() -> States:
            self.scheme.uniforms(rng, self.n)  # to leave the stream where the move found it
            return states.gather(backend, x, ancestors())

        if self.threshold in (0, 1):
            happened = self.threshold == 1
        parents = _Unweighted(
            backend.control.cond(happened, draw, lambda: x), backend.zeros((self.n,)), 0
        )
        return self._move(rng, t, parents, self._suited(y, x), observed, weigh=False).particles

    def _checked(self, name: str, t: Counter, log_densities: Array) -> Array:
        return self.backend.cast(check_output(self.backend, log_densities, name, t, (self.n,)))

    def _select(
        self, rng: Random, t: Counter, previous: Cloud, y: Any, observed: Predicate
    ) -> tuple[Resampling, _Unweighted]:
        """Decide whether to resample, and find each particle's parent and starting weight."""
        backend, control, scheme, n = self.backend, self.backend.control, self.scheme, self.n
        x, weights = previous
        selection, ahead, fault = weights, None, 0
        if look_ahead := self.look_ahead:
            ahead = control.cond(
                observed,
                lambda: self._checked("proposal.log_look_ahead", t, look_ahead(t, x, y)),
                lambda: backend.zeros((n,)),
            )
            selection, tilt, fault = normalize(
                backend, weights.log + ahead, t, Fault.LOOK_AHEAD, Fault.LOOK_AHEAD, weights.log
            )
        if self.threshold in (0, 1):
            needed = self.threshold == 1
        else:
            needed = control.decide(selection.ess < self.threshold * n)

        def draw() -> tuple[Resampling, _Unweighted]:
            ancestors = scheme.ancestors(backend, selection.value, scheme.uniforms(rng, n))
            noise = scheme.noise(backend, selection.value, ancestors)
            prior = backend.full((n,), -math.log(n))
            if ahead is not None:
                prior = prior + (tilt - backend.take(ahead, ancestors))
            return (
                Resampling(happened=needed, ancestors=ancestors, noise=noise),
                _Unweighted(states.gather(backend, x, ancestors), prior, fault),
            )

        def identity() -> Resampling:
            noise = scheme.noise(backend, weights.value, None)
            return Resampling(happened=needed, ancestors=backend.arange(n), noise=noise)

        def keep() -> tuple[Resampling, _Unweighted]:
            return control.placeholder(identity) or NO_RESAMPLING, _Unweighted(
                x, weights.log, fault
            )

        return control.cond(needed, draw, keep)

    def _move(
        self,
        rng: Random,
        t: Counter,
        parents: _Unweighted,
        y: Any,
        observed: Predicate,
        weigh: bool = True,
    ) -> _Unweighted:
        """Draw a child of each parent, and unless told not to `weigh`, correct for a proposal."""
        backend, model, proposal, before = (
            self.backend,
            self.model,
            self.proposal,
            parents.particles,
        )

        def blind() -> _Unweighted:
            x = model.sample_transition(rng, t, before)
            x, fault = states.checked_next(backend, x, before, "model.sample_transition", t)
            return _Unweighted(x, parents.prior, parents.fault | fault)

        def guided() -> _Unweighted:
            x = proposal.sample(rng, t, before, y)
            x, fault = states.checked_next(backend, x, before, "proposal.sample", t)
            if not weigh:
                return parents._replace(particles=x)
            target = self._checked("model.log_transition", t, model.log_transition(t, before, x))
            own = self._checked("proposal.log_density", t, proposal.log_density(t, before, x, y))
            moved = self._corrected(t, x, parents.prior, target - own)
            return moved._replace(fault=moved.fault | parents.fault | fault)

        return backend.control.cond(observed if self.is_guided else False, guided, blind)

    def _corrected(self, t: Counter, x: States, prior: Array, log_ratio: Array) -> _Unweighted:
        """Weight proposed particles by the model's density over the proposal's."""
        prior = keep_zeros(self.backend, prior, prior + log_ratio)
        sound = self.backend.xp.all(prior < math.inf)
        return _Unweighted(x, prior, require(self.backend, sound, Fault.PROPOSAL, t))

    def _weigh(
        self, t: Counter, drawn: _Unweighted, resampling: Resampling, y: Any, observed: Predicate
    ) -> Step:
        backend, (x, prior, earlier) = self.backend, drawn

        def weighted() -> Array:
            return prior + self._checked(
                "model.log_observation", t, self.model.log_observation(t, x, y)
            )

        log_weights = backend.control.cond(observed, weighted, lambda: prior)
        for part in [] if y is None else states.parts(y):
            if (
                (part.ndim or part is not y)
                and backend.is_real(part)
                and not backend.all_finite(part)
            ):
                undefined = backend.xp.any(backend.xp.isnan(log_weights) & (prior > -math.inf))
                explained = undefined & backend.xp.any(backend.xp.isnan(part))
                earlier = earlier | require(backend, ~explained, Fault.PARTLY_MISSING, t)
        weights, increment, fault = normalize(
            backend, log_weights, t, Fault.MODEL_WEIGHTS, Fault.NO_FIT, prior
        )
        return Step(
            cloud=Cloud(x, weights),
            prior=prior,
            resampling=resampling,
            increment=backend.scalar(backend.control.select(observed, increment, 0.0)),
            fault=earlier | fault,
        )

    def _suited(self, y: Any, x: States) -> Any:
        """A model with a scalar state sees a column of observations as scalars."""
        is_column = not self.ragged and getattr(y, "shape", None) == (1,)
        return y[0, ...] if is_column and states.is_flat(x) else y
