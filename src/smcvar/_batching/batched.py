"""Calls the models of many filters as if they were one model of the whole cloud.

A *call* is a function ``call(role, name, *arguments, **u)``, which stands for the method `name` of
the model or the proposal. Its states have B N particles. Its observation and inputs are shared, or
have an entry for each of the B filters.
"""

import operator
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import repeat
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

from .._backend import Array, Backend, Flags, Key, Random, Streams, Tree, map_tree
from .._feynman_kac.guard import guarded_model
from .._feynman_kac.takers import checked_takers, with_inputs
from .._filtering.filter import FilterSettings
from .._inputs import states
from .._inputs.controls import rows_of
from .._inputs.series_batch import SeriesBatch
from ..models._parameters import is_data
from ..models._protocol import SIGNATURES, check_model, optional_method
from .lockstep import Lockstep, LockstepResult
from .paths import Tracer, Tracing

Call: TypeAlias = Callable[..., Any]
Owners: TypeAlias = dict[str, Any]
"""Owners are a filter's "model" and its "proposal", which may be None."""


class Interface(NamedTuple):
    """An interface lists the methods that the filters' models and proposals all have."""

    methods: tuple[tuple[str, str], ...]
    takers: tuple[str, ...]
    """The methods with these names take the inputs `u`."""
    is_built_in: bool


def interface_of(owners: Owners, has_inputs: bool) -> Interface:
    """Check a model and its proposal, and list their methods."""
    model, proposal = owners["model"], owners["proposal"]
    check_model(model, proposal)
    return Interface(
        methods=tuple(
            (role, name)
            for role, names in SIGNATURES.items()
            for name in names
            if optional_method(owners[role], name)
        ),
        takers=checked_takers(has_inputs, model, proposal, unused="sample_observation"),
        is_built_in=all(x is None or is_data(type(x)) for x in (model, proposal)),
    )


class Cloud(NamedTuple):
    """A cloud has so many `filters` of `n` particles, which may share their data."""

    backend: Backend
    filters: int
    n: int
    is_shared: bool

    def by_filters(self, kind: str, x: Any) -> Tree:
        """Give states, or the observation or inputs, a first axis with an entry for each filter."""
        xp, count = self.backend.xp, self.filters
        if kind == "x":
            return map_tree(lambda a: xp.reshape(a, (count, self.n, *a.shape[1:])), x)
        return map_tree(lambda a: xp.broadcast_to(a, (count, *a.shape)), x) if self.is_shared else x


def at_once(cloud: Cloud, owners: Owners, role: str, name: str, *arguments: Any, **u: Any) -> Any:
    """Call one model, whose parameters have an entry for each particle where they differ."""
    if not cloud.is_shared:
        spread = partial(states.per_particle, cloud.backend, n=cloud.n)
        both = zip(SIGNATURES[role][name], arguments, strict=True)
        arguments = tuple(spread(x) if kind == "y" else x for kind, x in both)
        u = spread(u)
    return getattr(owners[role], name)(*arguments, **u)


def row_by_row(
    cloud: Cloud, owners: Sequence[Owners], role: str, name: str, *arguments: Any, **u: Any
) -> Any:
    """Call each filter's own model on its own row. A list of generators has one for each."""
    backend = cloud.backend

    def column(kind: str, x: Any) -> Iterable[Any]:
        if kind in ("x", "y"):
            rows = cloud.by_filters(kind, x)
            # A model may write to its observation, which the next one must not see.
            return backend.control.unstack(rows if kind == "x" else states.copy(backend, rows))
        return x if isinstance(x, list) else repeat(cloud.n if kind == "n" else x)

    methods = [getattr(one[role], name) for one in owners]
    if u:
        methods = [partial(f, u=x) for f, x in zip(methods, column("y", u["u"]), strict=True)]
    marks: list[Array] = []
    if isinstance(rng := arguments[0], Random):  # a row's invalid draws must spoil no other row
        watch, methods = rng._watch, [partial(_noting, marks, cloud.n, f) for f in methods]
    results = map(operator.call, methods, *map(column, SIGNATURES[role][name], arguments))
    # The copy is for a model that hands back a buffer which it will use again.
    found = [states.copy(backend, x) if type(x) is dict else backend.copy(x) for x in results]
    if marks and watch and any(x is not None for x in marks):
        none = backend.zeros((cloud.n,), backend.xp.bool)
        watch[1].append(backend.xp.concat([none if x is None else x for x in marks]))
    return backend.control.join(found)


def _noting(marks: list[Array], n: int, method: Call, rng: Random, *arguments: Any) -> Any:
    x, invalid = rng._watched(n, method, *arguments)
    marks.append(invalid)
    return x


def vectorised(
    cloud: Cloud,
    build: Callable[[Tree], Owners],
    numbers: Tree,
    role: str,
    name: str,
    *arguments: Any,
    **u: Any,
) -> Any:
    """Have the compiler call `build(numbers[i])`, the model of filter i, on its own row."""
    backend, kinds = cloud.backend, SIGNATURES[role][name]
    both = list(zip(kinds, arguments, strict=True))

    def one(i: Array, own: Tree, rows: list[Tree], inputs: Tree) -> Any:
        def argument(kind: str, whole: Any, row: Tree) -> Any:
            if kind == "rng":  # the step's own draws use the numbers from 1 on
                return Random._from_key(whole._key.fold(0).fold(i), backend)
            return cloud.n if kind == "n" else whole if row is None else row

        method = getattr(build(own)[role], name)
        method = partial(method, **(u if inputs is None else inputs))
        first, *rest = map(argument, kinds, arguments, rows)
        if kinds[0] == "rng":
            return first._watched(cloud.n, method, *rest)
        return method(first, *rest), None

    varying = ("x",) if cloud.is_shared else ("x", "y")
    rows = [cloud.by_filters(kind, x) if kind in varying else None for kind, x in both]
    ordered = {key: OrderedDict(x) if isinstance(x, dict) else x for key, x in u.items()}
    inputs = None if cloud.is_shared else ordered  # JAX would sort a plain dict
    found = backend.control.each_row(one, backend.arange(cloud.filters), numbers, rows, inputs)
    found, invalid = map_tree(lambda a: backend.xp.reshape(a, (-1, *a.shape[2:])), found)
    if invalid is not None and (watch := arguments[0]._watch):
        watch[1].append(invalid)
    return found


def filtered(
    cloud: Cloud,
    call: Call,
    interface: Interface,
    settings: FilterSettings,
    data: SeriesBatch,
    key: Key,
) -> tuple[LockstepResult, Flags]:
    """Run the filters in lockstep, with `call` in place of their models."""
    backend, inputs = cloud.backend, rows_of(cloud.backend, data.us)

    def ready(role: str) -> Any:
        methods = {name: partial(call, own, name) for own, name in interface.methods if own == role}
        owner = with_inputs(SimpleNamespace(**methods), role, interface.takers, inputs)
        return owner if interface.is_built_in else guarded_model(backend, owner, role)

    kind = Tracer if isinstance(settings, Tracing) else Lockstep
    lockstep = kind(backend, ready("model"), ready("proposal"), settings, data, cloud.filters)
    return lockstep.run(Streams(key, backend))
