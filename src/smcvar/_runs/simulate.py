"""Draws states and observations from a model."""

from typing import Any

from .._backend import (
    Array,
    Counter,
    Flags,
    Random,
    backend_of,
    key_backend,
    make_key,
)
from .._feynman_kac.model import Bootstrap
from .._feynman_kac.preparing import checked_takers, prepared
from .._inputs import states
from .._inputs.controls import blaming_inputs, checked_inputs, rows_of
from .._inputs.faults import raise_first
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
    with backend.running(), blaming_inputs(inputs):
        model = prepared(backend, bind(backend, model), "model", takers, rows_of(backend, inputs))
        bootstrap = Bootstrap(backend, model, None, 1)

        def step(previous: States, t: Counter) -> tuple[States, tuple[States, Any, Flags]]:
            rng = Random._from_key(key.fold(2).fold(t), backend)  # a filter uses 0 and 1
            x, y, fault = bootstrap.simulate(rng, t, previous)
            y = y if isinstance(y, dict) else backend.cast(y)
            return x, (states.row(backend, x, 0), states.row(backend, y, 0), fault)

        x, y, faults = backend.control.stack(backend.control.scan(step, *step(None, 0), n_steps)[1])
        raise_first(faults, 0, states.part_names(x))
        return x, y
