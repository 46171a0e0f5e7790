"""A fingerprint of all that a Python object could read when it is called.

A compiled program has the values that the user's code read while it was traced. Comparing
snapshots tells whether it is still that code's program.
"""

import gc
import pickle
import sys
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from types import (
    CodeType,
    FrameType,
    FunctionType,
    GeneratorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

_TABLES = {"pandas", "polars", "torch", "xarray"}
_LIBRARIES = {
    *sys.stdlib_module_names, *_TABLES,
    "array_api_compat", "cupy", "jax", "jaxlib", "numpy", "scipy", "smcvar",
}  # fmt: skip
# The objects of these packages cannot change, or change all the time and hold no parameters.
_CLOSED = {"_abc", "_io", "jax", "jaxlib", "logging", "smcvar"}
_PLAIN = (list, tuple, dict, SimpleNamespace, partial, MethodType)  # all that they are is visible
_VALUES = (int, float, str, bytes)
_DEEPEST = 12  # references followed; past this lies some framework, and not a model's parameter


def is_library(name: str | None) -> bool:
    """Say whether the module of this name is one whose contents do not change."""
    return (name or "").partition(".")[0] in _LIBRARIES


class Snapshot:
    """The attributes, items, closures and globals that an object can now reach."""

    def __init__(self, root: object) -> None:
        self.leaves: list[object] = []
        self._names: set[str] = set()  # those that the functions so far mention
        seen: dict[int, tuple[int, object]] = {}  # it keeps each object, so no id is used twice
        level, modules = [root], []
        for _ in range(_DEEPEST):
            below: list[object] = []
            for x in level:
                if type(x) in _VALUES or x is None:
                    self.leaves.append(x)
                elif id(x) in seen:
                    self.leaves.append(seen[id(x)][0])
                else:
                    seen[id(x)] = len(seen), x
                    mark, parts = self._referents(x)
                    self.leaves += mark, len(parts)
                    below += parts
                    if isinstance(x, ModuleType) and not is_library(x.__name__):
                        modules.append(vars(x))
            level = below + [x[name] for x in modules for name in sorted(self._names & x.keys())]

    def matches(self, other: "Snapshot") -> bool:
        """Say whether nothing has changed between the two snapshots."""
        return len(self.leaves) == len(other.leaves) and all(
            a is b or (type(a) is type(b) and type(a) in _VALUES and a == b)
            for a, b in zip(self.leaves, other.leaves, strict=True)
        )

    def _referents(self, x: Any) -> tuple[object, list[object]]:
        """Return what stands for x in a comparison, and the objects that x refers to."""
        home = type(x).__module__
        package = home.partition(".")[0]
        if isinstance(x, np.ndarray | np.generic):
            return None, [x.tolist() if x.dtype.hasobject else hash((x.shape, x.tobytes()))]
        if package in _TABLES and hasattr(x, "shape"):
            with suppress(Exception):  # a cell may hold anything
                return hash(pickle.dumps(x)), []
        if isinstance(x, FunctionType | type) and is_library(x.__module__):
            return x, []
        if isinstance(x, FunctionType):
            names = _names(x.__code__)
            self._names |= names
            outside = [x.__globals__[name] for name in sorted(names) if name in x.__globals__]
            cells = gc.get_referents(*x.__closure__ or ())
            return x.__code__, [x.__defaults__, x.__kwdefaults__, vars(x), *cells, *outside]
        if isinstance(x, type):
            called = ("__call__", "__getitem__", "__getattr__")
            own = [value for name, value in vars(x).items() if name in called or name[:2] != "__"]
            return None, [*own, *x.__bases__]
        is_ours = package == "smcvar" and (is_dataclass(x) or home.startswith("smcvar.models"))
        is_plain = is_ours or isinstance(x, _PLAIN)
        is_code = isinstance(x, ModuleType | CodeType | FrameType | GeneratorType)
        if is_code or (package in _CLOSED and not is_plain):
            return x, []
        # Python's collector knows what any container holds, but for a dict's keys and raw bytes.
        attributes = getattr(x, "__dict__", {})
        parts = [*attributes.values(), *(y for y in gc.get_referents(x) if y is not attributes)]
        if isinstance(x, dict):
            return None, [*x, *parts]
        with suppress(TypeError, ValueError, BufferError):
            parts.append(hash(memoryview(x).tobytes()))
        # Any other object may have a state that is hidden, and so must also stay the same object.
        is_users = not is_library(home) and (hasattr(x, "__dict__") or hasattr(x, "__slots__"))
        return None if is_plain or is_users else x, [type(x), *parts]


def _names(code: CodeType) -> set[str]:
    """Return the global and attribute names that code mentions, in its inner functions too."""
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)
