"""Defines the backend for CuPy.

It is tested on a stand-in and against CuPy's signatures, but has not run on a GPU.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx.scipy.special
from cupy._core import _routines_linalg as linalg

from ._arrays import Array, Counter, Device, DType, Shape, is_modest_number
from ._base import Backend
from ._draws import Draws, mix
from ._large_counts import LARGEST_ON_GPU, LimitedDraws
from ._switch import Switch
from ._tuned import Sharing, Tuned


def _full_precision() -> Callable[[], object]:
    """Turn off TF32, and return a function that restores the setting.

    CUPY_TF32=1 would round the pair recursions to ten bits.
    """
    before = linalg.get_compute_type(cupy.float32)
    linalg.set_compute_type(cupy.float32, linalg.COMPUTE_TYPE_DEFAULT)
    return lambda: linalg.set_compute_type(cupy.float32, before)


_FULL_PRECISION = Switch(_full_precision)


class CupyBackend(Backend):
    """Computes with CuPy's arrays on one GPU, without TF32."""

    def __init__(self, device: Device, dtype: DType) -> None:
        super().__init__(xp, device, cupy.dtype(dtype), tuned=_CupyTuned)
        self.index = self.wide_integer = cupy.dtype("int64")
        self.wide_float = cupy.dtype("float64")

    @contextmanager
    def running(self) -> Iterator[None]:
        # CuPy makes arrays on the current device, whatever `device=` says.
        with _FULL_PRECISION.held(), cupy.cuda.Device(self.device.id):
            yield

    def zeros(self, shape: Shape, dtype: DType = None) -> Array:
        with cupy.cuda.Device(self.device.id):  # this and the next two are also used outside a run
            return super().zeros(shape, dtype)

    def asarray(self, x: Any, dtype: DType = None) -> Array:
        with cupy.cuda.Device(self.device.id):
            if dtype is None and is_modest_number(x):
                return self.full((), float(x))
            return super().asarray(x, dtype)

    def copy(self, x: Array) -> Array:
        with cupy.cuda.Device(self.device.id):
            return x.copy()

    def memory(self) -> int:
        return self.device.mem_info[1]

    def to_host(self, x: Array) -> Array:
        return cupy.asnumpy(x)

    def product(self, a: Array, b: Array) -> Array:
        with _FULL_PRECISION.held():
            return a @ b

    def set_rows(self, owned: Array, rows: Array, values: Array) -> Array:
        owned[rows] = values
        return owned

    def at_least(self, x: Array, bound: float) -> Array:
        return cupy.maximum(x, bound)

    def at_most(self, x: Array, bound: float) -> Array:
        return cupy.minimum(x, bound)


class _CupyTuned(Tuned):
    """CuPy's operations scatter with `add.at`, since `bincount` would wait for the device."""

    def scatter_add(self, indices: Array, rows: Array, size: int) -> Array:
        # Before CuPy 14.1, `add.at` refuses int64. The integers here are counts, which fit int32.
        dtype = cupy.int32 if rows.dtype == cupy.int64 else rows.dtype
        out = cupy.zeros((len(rows), size), dtype)
        cupy.add.at(out, (slice(None), indices), rows.astype(dtype, copy=False))
        return out.astype(rows.dtype, copy=False)

    def share(self, sharing: Sharing, flows: Array) -> Array:
        out = cupy.zeros_like(flows)
        for places in sharing:
            cupy.add.at(out, places, flows)
        return out / len(sharing)

    def set_diagonal(self, owned: Array, diagonal: Array) -> Array:
        places = self.arrays.arange(owned.shape[-1])
        owned[..., places, places] = diagonal
        return owned

    def log_gamma(self, x: Array) -> Array:
        return cupyx.scipy.special.gammaln(x)

    def normal_quantile(self, p: Array) -> Array:
        return cupyx.scipy.special.ndtri(p)


def seed_of(generator: Any) -> int:
    """Draw a seed from the user's Generator or RandomState, which advances it."""
    draw = generator.integers if hasattr(generator, "integers") else generator.randint
    high, low = draw(0, 2**31 - 1, size=2).tolist()
    return high << 31 | low


class CupyKey:
    """A CuPy key holds a seed, and a shared generator to seed with it.

    Making a new generator at each step would synchronise with the device.
    """

    def __init__(self, seed: int, generators: dict[tuple[int, bool], Any] | None = None) -> None:
        self.seed = seed
        self.generators = {} if generators is None else generators

    def __reduce__(self) -> tuple[Any, ...]:
        return CupyKey, (self.seed,)

    def fold(self, number: Counter) -> "CupyKey":
        return CupyKey(mix(self.seed, int(number)), self.generators)

    def draws(self, backend: Backend, is_spare: bool = False) -> Draws:
        if (place := (backend.device.id, is_spare)) not in self.generators:
            from cupy_backends.cuda.libs import curand

            self.generators[place] = cupy.random.RandomState(
                0, method=curand.CURAND_RNG_PSEUDO_PHILOX4_32_10
            )
        generator = self.generators[place]
        generator.seed(mix(self.seed, -1 if is_spare else 0))
        return _CupyDraws(self, generator, backend)


class _CupyDraws(LimitedDraws):
    largest = LARGEST_ON_GPU

    def __init__(self, key: CupyKey, generator: Any, backend: Backend) -> None:
        self.key, self.generator, self.backend = key, generator, backend

    @cached_property
    def _spare(self) -> Draws:
        return self.key.draws(self.backend, is_spare=True)

    def spare(self, needed: Array) -> Draws:
        return self._spare

    def native(self) -> Any:
        return self.generator

    def normal(self, shape: Shape) -> Array:
        return self.generator.standard_normal(size=shape, dtype=self.backend.dtype)

    def uniform(self, shape: Shape) -> Array:
        return self.generator.random_sample(size=shape, dtype=self.backend.dtype)

    def gamma(self, concentration: Array) -> Array:
        return self.backend.cast(self.generator.standard_gamma(concentration))

    def own_poisson(self, rate: Array) -> Array:
        return self.backend.cast(self.generator.poisson(rate))

    def own_binomial(self, count: Array, probability: Array) -> Array:
        trials = self.backend.cast(count, self.backend.index)
        return self.backend.cast(self.generator.binomial(trials, probability))
