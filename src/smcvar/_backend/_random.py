"""Random draws with one interface on every library."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, Self

from ._arrays import Array, Device, DType, Shape
from ._base import Backend
from ._choose import backend_of, key_backend, make_key
from ._discrete import integer_weights, invert
from ._draws import Draws, Key

Size = int | Sequence[int]


_DRAWS = (
    "normal",
    "uniform",
    "exponential",
    "gamma",
    "beta",
    "student_t",
    "poisson",
    "binomial",
    "categorical",
)


def _running(
    backend: Backend, draw: Callable[..., Array], *arguments: Any, **options: Any
) -> Array:
    with backend.running():
        return draw(*arguments, **options)


def _tuple(shape: Size) -> Shape:
    if type(shape) is tuple:
        return shape
    return tuple(shape) if isinstance(shape, Sequence) else (int(shape),)


class Random:
    """Random draws on one array library, device and dtype.

    A run hands one to the model's sampling methods. Make your own to try a model out.

    Parameters
    ----------
    rng : int, generator, key or None
        The source of the randomness.
    like : array, optional
        An array with the wanted library, device and dtype. NumPy float64 by default.
    """

    _started: Draws | None = None

    def __init__(self, rng: Any = None, *, like: Array = None) -> None:
        self._backend = key_backend(rng) if like is None else backend_of(like)
        with self._backend.running():
            self._key = make_key(rng, self._backend)[0]
        # A run enters its backend's context once. A user's own has to at each draw.
        for name in _DRAWS:
            setattr(self, name, partial(_running, self._backend, getattr(self, name)))

    @classmethod
    def _from_key(cls, key: Key, backend: Backend) -> Self:
        random = object.__new__(cls)
        random._key, random._backend = key, backend
        return random

    @property
    def _draws(self) -> Draws:
        if self._started is None:  # seeding a generator is dear, and some steps draw nothing
            self._started = self._key.draws(self._backend)
        return self._started

    @property
    def xp(self) -> ModuleType:
        """The array namespace."""
        return self._backend.public_xp

    @property
    def dtype(self) -> DType:
        """The floating dtype of the draws."""
        return self._backend.dtype

    @property
    def device(self) -> Device:
        """The device of the draws; None inside compiled JAX code."""
        return self._backend.device

    @property
    def native(self) -> Any:
        """The library's own generator, or a fresh JAX key at each access."""
        return self._draws.native()

    def normal(self, shape: Size = ()) -> Array:
        """Standard normal draws."""
        return self._draws.normal(_tuple(shape))

    def uniform(self, shape: Size = ()) -> Array:
        """Uniform draws on [0, 1)."""
        return self._backend.at_most(self._draws.uniform(_tuple(shape)), 1 - self._backend.eps / 2)

    def exponential(self, shape: Size = ()) -> Array:
        """Exponential draws with mean 1."""
        return -self.xp.log1p(-self.uniform(shape))

    def gamma(self, concentration: Any, shape: Size = ()) -> Array:
        """Gamma draws with scale 1. Parameters broadcast against `shape`, here and below."""
        return self._draws.gamma(*self._broadcast(shape, concentration))

    def beta(self, a: Any, b: Any, shape: Size = ()) -> Array:
        """Beta draws."""
        first, second = (self._draws.gamma(c) for c in self._broadcast(shape, a, b))
        return first / (first + second)

    def student_t(self, degrees: Any, shape: Size = ()) -> Array:
        """Student's t draws."""
        half = self._broadcast(shape, degrees)[0] / 2
        return self.normal(half.shape) * self.xp.sqrt(half / self._draws.gamma(half))

    def poisson(self, rate: Any, shape: Size = ()) -> Array:
        """Poisson counts, as floats."""
        return self._draws.poisson(*self._broadcast(shape, rate))

    def binomial(self, count: Any, probability: Any, shape: Size = ()) -> Array:
        """Binomial counts, as floats."""
        return self._draws.binomial(*self._broadcast(shape, count, probability))

    def categorical(self, weights: Any, shape: Size = ()) -> Array:
        """Integer indices into the last axis of `weights`, which need not sum to 1."""
        backend, xp = self._backend, self._backend.xp
        weights = backend.asarray(weights)
        if weights.ndim == 1:
            uniforms = xp.reshape(self._draws.uniform(_tuple(shape)), (-1,))
            masses = integer_weights(backend, weights / xp.sum(weights))
            return xp.reshape(invert(backend, masses, uniforms), _tuple(shape))
        cumulative = backend.tuned.running_sums(weights)[..., 1:]
        total = self._broadcast(shape, cumulative[..., -1])[0]
        passed = cumulative[..., :-1] <= (self.uniform(total.shape) * total)[..., None]
        return xp.sum(backend.cast(passed, backend.index), axis=-1, dtype=backend.index)

    def _broadcast(self, shape: Size, *parameters: Any) -> Sequence[Array]:
        backend = self._backend
        arrays = [backend.asarray(backend.scalar(p)) for p in parameters]
        return self.xp.broadcast_arrays(*arrays, backend.zeros(_tuple(shape)))[:-1]
