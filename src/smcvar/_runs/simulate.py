"""Draw data from a model."""

from typing import Any

from .._backend import (
    Array,
    Backend,
    Counter,
    Flags,
    Key,
    Random,
    backend_of,
    key_backend,
    make_key,
)
from .._inputs import states
from .._inputs.faults import check_output, raise_first
from .._inputs.settings import checked_integer
from ..models._guard import guarded_model
from ..models._parameters import bind
from ..models._protocol import require_methods


def simulate(
    model: Any, n_steps: int, *, rng: Any = None, like: Array = None
) -> tuple[Array, Array]:
    """Draw the states and the observations of one path, each with time as its first axis.

    Parameters
    ----------
    model : object
        A model that also has ``sample_observation(rng, t, x)``.
    n_steps : int
        The length of the path.
    rng : int, generator, key or None
        The source of the randomness.
    like : array, optional
        An array with the wanted library, device and dtype. By default these are the
        generator's, or NumPy float64 for a seed.
    """
    require_methods(model, "model", ("sample_initial", "sample_transition", "sample_observation"))
    n_steps = checked_integer("n_steps", n_steps, 1)
    key, backend = make_key(rng, key_backend(rng) if like is None else backend_of(like))
    with backend.running():
        # A filter with the same seed uses the streams 0 and 1.
        return _path(
            backend, guarded_model(backend, bind(backend, model), "model"), key.fold(2), n_steps
        )


def _path(backend: Backend, model: Any, key: Key, n_steps: int) -> tuple[Array, Array]:
    def step(previous: Array | None, t: Counter) -> tuple[Array, tuple[Array, Array, Flags]]:
        rng = Random._from_key(key.fold(t), backend)
        fault = 0
        if previous is None:
            x = model.sample_initial(rng, 1)
            x = states.checked_first(backend, x, "model.sample_initial", 1)
        else:
            x = model.sample_transition(rng, t, previous)
            x, fault = states.checked_next(backend, x, previous, "model.sample_transition", t)
        y = model.sample_observation(rng, t, x)
        y = check_output(backend, y, "model.sample_observation", t, (1,), vector=True)
        return x, (x[0, ...], backend.cast(y[0, ...]), fault)

    x, y, faults = backend.control.stack(backend.control.scan(step, *step(None, 0), n_steps)[1])
    if backend.readable(faults):
        raise_first(backend.to_host(faults))
    return x, y
