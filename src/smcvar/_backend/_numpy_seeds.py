"""The generators of consecutive steps, seeded many at a time.

Each step has a generator of its own, and NumPy takes longer to hash one seed than a small filter
takes for the rest of its step. So the hash of `numpy.random.SeedSequence` (O'Neill's seed_seq_fe,
which NumPy keeps stable) is applied here to a stretch of steps at once. The draws are the same.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from ._arrays import Array
from ._draws import mix

_STRETCH = 128  # enough steps to share the cost of the hash's 150 array operations
_ALONE_BELOW = 40  # small numbers also name streams that have no neighbours


class _Hashed(ISeedSequence):  # type: ignore[misc]
    def __init__(self, words: Array) -> None:
        self.words = words

    def generate_state(self, n_words: int, dtype: object = None) -> Array:
        return self.words


def generator(parent: int, number: int) -> Any:
    """The generator whose seed is `mix(parent, number)`."""
    if number < _ALONE_BELOW:
        return np.random.Generator(np.random.SFC64(mix(parent, number)))
    stretch, place = divmod(number, _STRETCH)
    return np.random.Generator(np.random.SFC64(_Hashed(_states(parent, stretch)[place])))


def _hasher(constant: int, multiplier: int) -> Callable[[Array], Array]:
    def hashed(x: Array) -> Array:
        nonlocal constant
        x = x ^ np.uint32(constant)
        constant = constant * multiplier % 2**32
        x *= np.uint32(constant)
        return x ^ (x >> 16)

    return hashed


@lru_cache(16)
def _states(parent: int, stretch: int) -> Array:
    """Three 64-bit words for each step of a stretch."""
    numbers = range(stretch * _STRETCH, (stretch + 1) * _STRETCH)
    low, high = np.array([mix(parent, t) for t in numbers], "<u8").view("<u4").reshape(-1, 2).T
    hashed = _hasher(0x43B0D7E5, 0x931E8875)
    pool = [hashed(x) for x in (low, high, 0 * low, 0 * low)]
    for source, target in permutations(range(4), 2):
        x = np.uint32(0xCA01F9DD) * pool[target] - np.uint32(0x4973F715) * hashed(pool[source])
        pool[target] = x ^ (x >> 16)
    hashed = _hasher(0x8B51F9DD, 0x58F38DED)
    words = np.stack([hashed(pool[i % 4]) for i in range(6)], axis=1)
    return words.astype("<u4").view("<u8").astype(np.uint64)
