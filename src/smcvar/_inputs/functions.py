"""Evaluate a user's test function, and check the values that it gives."""

from collections.abc import Mapping
from typing import Any

from .._backend import Backend, Counter, map_tree
from .faults import at_step, check_output
from .states import States, TestFunction, check_names, count, gather, lend, map_named, parts


def evaluate(
    backend: Backend,
    function: TestFunction | None,
    x: States,
    t: Counter,
    name: str = "function",
    like: States = None,
) -> States:
    """Return a test function's values as floats. A function of None is the identity.

    If `like` is a dict, the values must have the same keys.
    """
    if function is None:
        return map_tree(backend.cast, x)
    return _checked(backend, function, x, t, name, lend(backend, function, x), like)


def _checked(
    backend: Backend,
    function: TestFunction,
    x: States,
    t: Counter,
    name: str,
    values: Any,
    like: States,
) -> States:
    if isinstance(like, dict):
        check_names(values, like, name, t)
    if isinstance(values, Mapping):
        map_named(lambda part, _: part, values, name, t)  # refuses keys that are not names

        def part(key: str) -> States:
            own, form = f"{name}[{key!r}]", like[key] if isinstance(like, dict) else None
            return _checked(backend, lambda x: function(x)[key], x, t, own, values[key], form)

        return {key: part(key) for key in values}
    if _is_of_the_cloud(backend, function, x, t, values):
        raise ValueError(
            f"{at_step(t)}, {name} gave one number for the whole cloud, but must give each "
            "particle a value of its own, to be averaged. For a median or other quantiles, pass "
            "function=smcvar.Quantiles(levels)."
        )
    values = check_output(backend, values, name, t, (count(x),), vector=True, constant=True)
    return backend.detach(backend.cast(values))


def _is_of_the_cloud(
    backend: Backend, function: TestFunction, x: States, t: Counter, values: Any
) -> bool:
    """Say whether the values are all one number, which depends on the other particles."""
    xp = backend.xp
    if backend.holds(values) and values.ndim == 0:
        return True
    if type(values) not in (bool, int, float):
        # Looking at an array costs time, and a cloud has usually spread by its second step.
        watched = (
            isinstance(t, int) and t < 2 and backend.holds(values) and backend.readable(values)
        )
        if not (watched and backend.on_host and xp.all(values == values[:1, ...])):
            return False
    if not backend.readable(parts(x)[0]):
        return False
    # A true function of one state gives the same on a cloud that is all one of these particles.
    for i in (0, count(x) - 1):
        other = function(gather(backend, x, backend.full((count(x),), i, backend.index)))
        differs = (other != values) & (values == values)
        if differs if isinstance(differs, bool) else xp.any(differs):
            return True
    return False
