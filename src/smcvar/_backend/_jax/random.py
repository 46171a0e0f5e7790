"""Implements random keys and draws for JAX."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl, threefry_prng_impl

from .._arrays import Array, Counter, Shape
from .._base import Backend
from .._draws import Draws, mix

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# JAX's samplers of counts compare differences of large logarithms in float32, and from about these
# sizes on have lost too many digits. A skewed normal law is by then right to about 10⁻³.
_NEARLY_NORMAL = 1e4
_MANY_TRIALS = 1e5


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
    """Wraps one of JAX's own random keys as a `Key`."""

    key: Array

    def fold(self, number: Counter) -> "JaxKey":
        return JaxKey(jax.random.fold_in(self.key, number))

    def draws(self, backend: Backend) -> Draws:
        return _JaxDraws(self.key, backend)


class _JaxDraws(Draws):
    # XLA pads a cumulative sum to this, and draws that end in a padding are not vectorised.
    summed_in_runs_of = 16

    def __init__(self, key: Array, backend: Backend) -> None:
        self.key = key
        self.backend = backend
        self.dtype = backend.dtype
        self.count = 0  # a Python counter, so that no tracer leaks out of a branch

    def native(self) -> Any:
        self.count += 1
        return jax.random.fold_in(self.key, self.count)

    def _fast(self, shape: Shape) -> Array:
        """Return a fresh key, with Threefry's rounds unrolled if that gives the same numbers."""
        key = self.native()
        default = jax.random.key_impl(key) == "threefry2x32"
        if default and jax.config.jax_threefry_partitionable and math.prod(shape) < 2**32:
            return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)
        return key

    def normal(self, shape: Shape) -> Array:
        return jax.random.normal(self._fast(shape), shape, self.dtype)

    def uniform(self, shape: Shape) -> Array:
        return jax.random.uniform(self._fast(shape), shape, self.dtype)

    def gamma(self, concentration: Array) -> Array:
        return jax.random.gamma(self.native(), concentration, dtype=self.dtype)

    def _threefry(self) -> Array:
        """Return a fresh Threefry key, the only kind that JAX's Poisson sampler takes."""
        key = self.native()
        if jax.random.key_impl(key) == "threefry2x32":
            return key
        return jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")

    def poisson(self, rate: Array) -> Array:
        large = rate > _NEARLY_NORMAL
        exact = jax.random.poisson(self._threefry(), jnp.where(large, 1.0, rate)).astype(self.dtype)
        return jnp.where(large, self._nearly_normal(rate, rate, 1.0), exact)

    def binomial(self, count: Array, probability: Array) -> Array:
        wide = jnp.result_type(float)  # JAX's sampler fails on any other dtype
        if wide == jnp.float64:
            draws = jax.random.binomial(self.native(), count.astype(wide), probability.astype(wide))
            return draws.astype(self.dtype)
        rare = jnp.minimum(probability, 1 - probability)
        mean, many = count * rare, count > _MANY_TRIALS
        exact = jax.random.binomial(self.native(), jnp.where(many, 1.0, count), rare)
        # With so many trials, a small mean has a probability of at most 10⁻³.
        rough = self._nearly_normal(mean, mean * (1 - rare), 1 - 2 * rare)
        rough = jnp.where(mean > _MANY_TRIALS / 1000, rough, self.poisson(mean))
        draws = jnp.where(many, rough, exact)
        return jnp.where(probability > 0.5, count - draws, draws)

    def _nearly_normal(self, mean: Array, variance: Array, skew: Array | float) -> Array:
        """Draw counts whose third cumulant is `skew` times their variance (Cornish and Fisher)."""
        z = self.normal(mean.shape)
        return jnp.round(mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6)
