"""JAX's keys and draws, with its default generator rewritten to run faster on a CPU."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl, threefry_prng_impl

from .._arrays import Array, Counter, Shape
from .._base import Backend
from .._draws import Draws, mix
from . import counts

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_SPARE_STREAM = 2**31 - 2  # draws fold the key with their number, and no step makes so many


@jax.jit  # type: ignore[untyped-decorator]
def _threefry(key: Array, counters: Array) -> tuple[Array, Array]:
    """Apply Threefry-2x32 (Salmon and others, 2011) to counters whose high word is 0."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = keys[0], counters + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << turn) | (b >> (32 - turn)))
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + group
    return a, b


def _bits(key: Array, width: int, shape: Shape) -> Array:
    high, low = _threefry(key, lax.iota(np.uint32, math.prod(shape)).reshape(shape))
    return high ^ low if width == 32 else (high.astype(np.uint64) << 32) | low


# On the CPU, JAX runs the rounds of its default generator as a loop, with a pass over memory for
# each. Written out, they make one pass: the same numbers, several times sooner.
_UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_bits,
    name="smcvar_threefry",
    tag="smcvar",
)


def make_key(rng: Any) -> "JaxKey":
    """Make a key from a typed key, a raw key, an integer array, or a Python integer."""
    if isinstance(rng, int):
        if rng >= 2**32:  # jax.random.key would drop the high bits
            words = np.array(divmod(mix(rng, 0), 2**32), np.uint32)
            return JaxKey(jax.random.wrap_key_data(words, impl="threefry2x32"))
        return JaxKey(jax.random.key(np.uint32(rng)))
    if jnp.issubdtype(rng.dtype, jax.dtypes.prng_key):
        return JaxKey(rng)
    return JaxKey(jax.random.key(rng) if rng.ndim == 0 else jax.random.wrap_key_data(rng))


class JaxKey(NamedTuple):
    """A `Key` that is a pytree, so that one compiled program serves every seed."""

    key: Array

    def fold(self, number: Counter) -> "JaxKey":
        return JaxKey(jax.random.fold_in(self.key, number))

    def draws(self, backend: Backend) -> Draws:
        return _JaxDraws(self.key, backend)


class _JaxDraws(Draws):
    # XLA pads a cumulative sum to this, and draws that end in a padding are not vectorised.
    summed_in_runs_of = 16

    def __init__(self, key: Array, backend: Backend) -> None:
        self.key, self.backend = key, backend
        self.count = 0  # a Python counter, so that no tracer leaks out of a branch

    def native(self) -> Any:
        self.count += 1
        return jax.random.fold_in(self.key, self.count)

    def spare(self, needed: Array) -> Draws:
        return _JaxDraws(JaxKey(self.key).fold(_SPARE_STREAM).fold(self.count).key, self.backend)

    def _unrolled_key(self, shape: Shape) -> Array:
        """Return a fresh key, with Threefry's rounds unrolled if that gives the same numbers."""
        key = self.native()
        default = jax.random.key_impl(key) == "threefry2x32"
        if default and jax.config.jax_threefry_partitionable and math.prod(shape) < 2**32:
            return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)
        return key

    def normal(self, shape: Shape) -> Array:
        return jax.random.normal(self._unrolled_key(shape), shape, self.backend.dtype)

    def uniform(self, shape: Shape) -> Array:
        return jax.random.uniform(self._unrolled_key(shape), shape, self.backend.dtype)

    def gamma(self, concentration: Array) -> Array:
        return jax.random.gamma(self.native(), concentration, dtype=self.backend.dtype)

    def poisson(self, rate: Array) -> Array:
        return self._counts(counts.poisson, rate)

    def binomial(self, count: Array, probability: Array) -> Array:
        return self._counts(counts.binomial, count, probability)

    def _counts(self, sampler: Callable[..., Array], *parameters: Array) -> Array:
        shape = parameters[0].shape
        key, u = self._unrolled_key((2, *shape)), self.uniform(shape)
        return sampler(self.backend, key, u, *map(lax.stop_gradient, parameters))
