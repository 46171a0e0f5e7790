"""A Feynman–Kac model that goes on after the data, with observations that it draws itself.

Each particle then carries its last draw, which is the y_prev of its next step.
"""

from collections.abc import Callable
from typing import Any

from .._backend import Array, Counter, Flags, Predicate, Random, Shape, map_tree
from .._inputs import states
from .._inputs.series import matched_column
from .._inputs.states import States
from .model import Bootstrap, Draw

HIDDEN, DRAWN = "state", "drawn observation"
"""The two parts of such a particle. The second is 0 as long as there are data."""
_PROBED = 7  # particles; a prime, so that no axis of an observation is likely to be as long


class Forecasting(Bootstrap):
    """Is the `inner` model before step `start`. From there on it is `fed(y_prev)`, run blind."""

    def __init__(self, inner: Bootstrap, fed: Callable[[Any], Bootstrap], start: int) -> None:
        super().__init__(inner.backend, None, None, inner.n)
        self._inner, self._fed, self._start = inner, fed, start
        self.guided, self.is_twisted = inner.guided, inner.is_twisted
        self.is_learnt = inner.is_learnt

    def initial(self, rng: Random, y: Any, observed: Predicate) -> Draw:
        form = map_tree(self.backend.cast, self._inner.simulate(rng, 0, None)[1])
        draw = self._inner.initial(rng, y, observed)
        return draw._replace(
            particles={HIDDEN: draw.particles, DRAWN: map_tree(self.backend.xp.zeros_like, form)}
        )

    def move(self, rng: Random, t: Counter, x: States, y: Any, observed: Predicate) -> Draw:
        def filtered() -> Draw:
            new, log_ratio, fault, _ = self._inner.move(
                rng, t, x[HIDDEN], self._own(y, x), observed
            )
            return Draw(x | {HIDDEN: new}, self._marked(log_ratio, None), fault)

        def simulated() -> Draw:
            new, drawn, fault = self.simulate(rng, t, x)
            return Draw({HIDDEN: new, DRAWN: drawn}, self._zeros(), fault)

        return self.backend.control.cond(t < self._start, filtered, simulated)

    def simulate(self, rng: Random, t: Counter, x: States | None) -> tuple[States, States, Flags]:
        def by(model: Bootstrap) -> tuple[States, States, Flags]:
            new, drawn, fault = model.simulate(rng, t, x and x[HIDDEN])
            return new, map_tree(self.backend.cast, drawn), fault

        if x is None:
            return by(self._inner)
        return self.backend.control.cond(
            t <= self._start, lambda: by(self._inner), lambda: by(self._fed(x[DRAWN]))
        )

    def log_potential(self, t: Counter, x: States, y: Any, observed: Predicate) -> Array:
        return self._on_data(self._inner.log_potential, t, x, y, observed)

    def log_twist(self, t: Counter, x: States, y: Any, observed: Predicate) -> Array:
        return self._on_data(self._inner.log_twist, t, x, y, observed)

    def _on_data(
        self, method: Callable[..., Array], t: Counter, x: States, y: Any, observed: Predicate
    ) -> Array:
        inner = lambda: method(t, x[HIDDEN], self._own(y, x), observed)  # noqa: E731
        return self.backend.control.cond(t < self._start, inner, self._zeros)

    def _own(self, y: Any, x: States) -> Any:
        """The loop cannot see that the model's own states are scalars."""
        return matched_column(y, x[HIDDEN])


def check_vectors(fed: Callable[[int, Any], Bootstrap], rng: Random, t: int, y: States) -> None:
    """Raise if a model that is given a y_prev for each particle mixes them, as by y_prev.sum().

    `fed(n, y_prev)` is the model of step t, and y is one observation. The first particle must move
    alike whether the others have its y_prev or another.
    """
    backend, tape = rng._backend, list[tuple[Array, ...]]()
    xp, seen = backend.xp, list[tuple[Array, Array]]()

    def record(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
        if law == "native":
            return rng._apart(1).native
        tape.append((rng._draws.draw(law, shape, parameters), *parameters))
        return backend.copy(tape[-1][0])

    def replay(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
        if law == "native":
            return record(law, shape, parameters)
        value, *earlier = tape.pop(0)
        seen.extend(zip(earlier, parameters, strict=True))
        return value

    def spread(part: Array) -> Array:
        return backend.stack((part, part + 1, *[xp.zeros_like(part)] * (_PROBED - 2)))

    shared = fed(_PROBED, y)
    x = shared.blind(rng, 0, None).particles
    wanted = shared.simulate(rng._through(record), t, x)[:2]
    cure = (
        "In a forecast y_prev has a row for each particle. Take its entries as y_prev[..., 0], and "
        "sum them with axis=-1."
    )
    try:
        found = fed(_PROBED, map_tree(spread, y)).simulate(rng._through(replay), t, x)[:2]
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        error.add_note(cure)
        raise
    for a, b in zip(wanted, found, strict=True):
        seen.extend(zip(states.parts(a), states.parts(b), strict=True))
    for a, b in seen:
        axis = a.shape.index(_PROBED) if _PROBED in a.shape else None
        first = ... if axis is None else (*[slice(None)] * axis, 0, ...)
        a, b = backend.cast(a[first]), backend.cast(b[first])
        differs = xp.any(xp.abs(a - b) > backend.eps**0.5 * (1 + xp.abs(a)))
        if backend.readable(differs) and differs:
            raise ValueError(f"The model mixes the particles' y_prev. {cure}")
