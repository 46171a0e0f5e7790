"""What can be smoothed online, and the terms that it adds at each step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._backend import Array, Backend, Counter, Shape
from .._inputs import states
from .._inputs.faults import check_output
from .._inputs.guard import guarded
from .._inputs.settings import check_callable, checked_integer
from .._inputs.states import evaluate


@dataclass(frozen=True)
class Marginal:
    """The functional h(X[at]). Its estimate is NaN before step `at`.

    Parameters
    ----------
    at : int
        The step, counted from 0.
    function : callable, optional
        h, from states to shape ``(n,)`` or ``(n, k)``. The identity by default.
    """

    at: int
    function: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", checked_integer("at", self.at, 0))
        check_callable("function", self.function)

    def _first(self, backend: Backend, x: Array) -> Array:
        values = evaluate(backend, self.function, x, 0)
        return values if self.at == 0 else backend.zeros(tuple(values.shape))

    def _own(self, backend: Backend, t: Counter, parents: Array, x: Array, tail: Shape) -> Array:
        return backend.control.cond(
            t == self.at,
            lambda: evaluate(backend, self.function, x, t),
            lambda: backend.zeros((states.count(x), *tail)),
        )


@dataclass(frozen=True)
class Additive:
    """The functional ``initial(X[0]) + term(1, X[0], X[1]) + … + term(t, X[t-1], X[t])``.

    Parameters
    ----------
    term : callable
        ``term(t, x_prev, x)``. It broadcasts like ``log_transition``, and may add a last axis
        of components. Without `initial` it is also called once at the start, to learn its shape.
    initial : callable, optional
        A term for the first state, of shape ``(n,)`` or ``(n, k)``.
    """

    term: Callable[[Any, Array, Array], Array]
    initial: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        check_callable("term", self.term, optional=False)
        check_callable("initial", self.initial)

    def _first(self, backend: Backend, x: Array) -> Array:
        if self.initial is not None:
            return evaluate(backend, self.initial, x, 0, "initial")

        def probe(x: Array) -> Array:
            try:
                return guarded(backend, self.term)(1, x, x)
            except LookupError:  # the term reads data that has no step 1 yet
                return guarded(backend, self.term)(0, x, x)

        return backend.zeros(tuple(evaluate(backend, probe, x, 1, "term").shape))

    def _own(self, backend: Backend, t: Counter, parents: Array, x: Array, tail: Shape) -> Array:
        return self._terms(backend, t, parents, x, (states.count(x), *tail))

    def _terms(self, backend: Backend, t: Counter, parents: Array, x: Array, shape: Shape) -> Array:
        """The term, spread over any axis that belongs to an argument which it ignores."""
        values = guarded(backend, self.term)(t, parents, x)
        found = tuple(getattr(values, "shape", ()))
        ignored = [(1, *shape[1:]), (*shape[:1], 1, *shape[2:])] if parents.shape != x.shape else []
        values = check_output(
            backend, values, "term", t, found if found in ignored else shape, constant=True
        )
        return backend.xp.broadcast_to(backend.detach(backend.cast(values)), shape)
