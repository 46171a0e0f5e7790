"""The hidden Markov chain, whose exact answers need no grid."""

import math
from dataclasses import dataclass

from .._backend import Array, Counter, Random, backend_of
from ._parameters import BuiltIn, Parameter, one_number, parameter, place, require


@dataclass(frozen=True, eq=False)
class FiniteState(BuiltIn):
    """A hidden Markov chain, with the states 0 to K − 1 and the symbols 0 to L − 1.

    Parameters
    ----------
    initial : array of shape (K,)
        The law of the first state.
    transition : array of shape (K, K)
        Row i is the law of the state after state i.
    emission : array of shape (K, L)
        Row i is the law of the symbol seen in state i.

    Examples
    --------
    >>> sticky = [[0.9, 0.1], [0.2, 0.8]]
    >>> model = smcvar.models.FiniteState([1, 0], sticky, sticky)
    >>> states, y = smcvar.simulate(model, 20, rng=0)
    >>> smcvar.particle_filter(model, y, 5000, rng=0).filtered.value.shape
    (20,)
    """

    initial: Parameter
    transition: Parameter
    emission: Parameter

    def __post_init__(self) -> None:
        vars(self).update({name: parameter(name, value) for name, value in vars(self).items()})
        shapes = [tuple(getattr(table, "shape", ())) for table in vars(self).values()]
        if len(shapes[0]) != 1 or shapes[1] != shapes[0] * 2 or shapes[2][:-1] != shapes[0]:
            raise ValueError(
                "initial, transition and emission must have shapes (K,), (K, K) and (K, L), "
                f"got {shapes}."
            )
        for name, table in vars(self).items():
            require(name, table, "non-negative", lambda p: p >= 0)
            require(name, table, "probabilities whose rows sum to 1", _sums_to_one)

    def _table(self, table: Array, x: Array) -> Array:
        """Return a table on the device of the states x.

        Integer states name no floating dtype, so a table from elsewhere keeps all its digits.
        """
        backend = backend_of(x)
        if backend.holds(table):
            return table
        return place(backend_of(backend.zeros((), backend.wide_float)), table)

    def _log_entries(self, table: Array, flat_index: Array) -> Array:
        """Return the logarithms of a table's entries, which are numbered row by row."""
        table = self._table(table, flat_index)
        backend = backend_of(table)
        xp = backend.xp
        with backend.running():
            logs = xp.reshape(xp.log(table), (-1,))
        flat = backend.cast(xp.reshape(flat_index, (-1,)), backend.index)
        return xp.reshape(backend.take(logs, flat), flat_index.shape)

    def _draw(self, rng: Random, table: Array, x: Array) -> Array:
        return rng.categorical(rng._backend.take(place(rng._backend, table), x))

    def sample_initial(self, rng: Random, n: int) -> Array:
        return rng.categorical(place(rng._backend, self.initial), (n,))

    def log_initial(self, x: Array) -> Array:
        return self._log_entries(self.initial, x)

    def sample_transition(self, rng: Random, t: Counter, x_prev: Array) -> Array:
        return self._draw(rng, self.transition, x_prev)

    def log_transition(self, t: Counter, x_prev: Array, x: Array) -> Array:
        backend = backend_of(x)
        row = backend.cast(x_prev, backend.index) * self.initial.shape[0]
        return self._log_entries(self.transition, row + backend.cast(x, backend.index))

    def log_transition_bound(self, t: Counter) -> Array:
        xp = backend_of(self.transition).xp
        return xp.log(xp.max(self.transition))

    def sample_observation(self, rng: Random, t: Counter, x: Array) -> Array:
        return rng._backend.cast(self._draw(rng, self.emission, x))

    def log_observation(self, t: Counter, x: Array, y: Array) -> Array:
        emission = self._table(self.emission, x)
        backend = backend_of(emission)
        # Anything that is not a symbol has probability zero.
        seen = backend.arange(emission.shape[1], backend.dtype) == one_number(self, backend, y)
        return self._log_entries(backend.product(emission, backend.cast(seen)), x)


def _sums_to_one(table: Array) -> Array:
    """Mark the rows that sum to 1, allowing for float32's rounding of each entry."""
    xp = backend_of(table).xp
    return xp.abs(xp.sum(table, axis=-1) - 1) < 1e-6 * math.sqrt(table.shape[-1])
