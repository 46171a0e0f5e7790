"""Draws states and observations from a model."""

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
from .._feynman_kac.guard import guarded_model
from .._feynman_kac.takers import checked_takers, with_inputs
from .._inputs import states
from .._inputs.controls import checked_inputs, pointing_to_inputs, rows_of
from .._inputs.faults import Fault, check_output, raise_first, require
from .._inputs.settings import check_memory, checked_integer
from .._inputs.states import States
from ..models._parameters import bind
from ..models._protocol import Model, require_methods

_BYTES_A_STEP = 16  # a scalar state and its observation


def simulate(
    model: Model, n_steps: int, *, rng: Any = None, like: Array = None, inputs: Any = None
) -> tuple[Any, Any]:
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
    inputs : array, dict of arrays or table, optional
        As for `particle_filter`, with `n_steps` rows.

    Returns
    -------
    states : array or dict of arrays
        In the form that the model gives them.
    observations : array or dict of arrays
        Likewise.

    Examples
    --------
    >>> states, y = smcvar.simulate(smcvar.models.StochasticVolatility(), 100, rng=0)
    >>> states.shape, y.shape
    ((100,), (100,))
    """
    require_methods(model, "model", ("sample_initial", "sample_transition", "sample_observation"))
    n_steps = checked_integer("n_steps", n_steps, 1)
    takers = checked_takers(inputs is not None, model)
    home = key_backend(rng) if like is None else backend_of(like)
    needed = _BYTES_A_STEP * n_steps
    check_memory(home, needed, f"n_steps={n_steps}", "the path", "Simulate fewer steps.")
    inputs = checked_inputs(inputs, n_steps, home)
    key, backend = make_key(rng, home)
    with backend.running(), pointing_to_inputs(inputs):
        model = with_inputs(bind(backend, model), "model", takers, rows_of(backend, inputs))
        # A filter with the same seed uses the streams 0 and 1.
        return _path(backend, guarded_model(backend, model, "model"), key.fold(2), n_steps)


def _path(backend: Backend, model: Any, key: Key, n_steps: int) -> tuple[Any, Any]:
    def step(previous: States, t: Counter) -> tuple[States, tuple[States, Any, Flags]]:
        rng = Random._from_key(key.fold(t), backend)
        fault = 0
        if previous is None:
            x, invalid = rng._watched(1, model.sample_initial, 1)
            x = states.checked_first(backend, x, "model.sample_initial", 1)
        else:
            x, invalid = rng._watched(1, model.sample_transition, t, previous)
            x, fault = states.checked_next(backend, x, previous, "model.sample_transition", t)

        def checked(part: Any, name: str) -> Array:
            return check_output(backend, part, name, t, (1,), vector=True)[0, ...]

        y, also = rng._watched(1, model.sample_observation, t, x)
        y = states.map_named(checked, y, "model.sample_observation", t)
        for marks in invalid, also:
            if marks is not None:
                fault = fault | require(backend, ~marks[0], Fault.CATEGORICAL, t)
        return x, (states.row(backend, x, 0), y if isinstance(y, dict) else backend.cast(y), fault)

    x, y, faults = backend.control.stack(backend.control.scan(step, *step(None, 0), n_steps)[1])
    raise_first(faults, 0, states.part_names(x))
    return x, y
