"""What the array API standard lacks. The only package that names an array library."""

from ._base import Array, Backend
from ._choose import backend_of, independent_seeds, is_array, key_backend, make_key, register_tree
from ._containers import from_container, from_scalars, to_host
from ._control import Tick, map_tree
from ._discrete import integer_weights, invert
from ._random import Key, Random

__all__ = [
    "Array",
    "Backend",
    "Key",
    "Random",
    "Tick",
    "backend_of",
    "from_container",
    "from_scalars",
    "independent_seeds",
    "integer_weights",
    "invert",
    "is_array",
    "key_backend",
    "make_key",
    "map_tree",
    "register_tree",
    "to_host",
]
