"""What a Python object could read when it is called.

A compiled program has the values that the user's code read while it was traced. Comparing
snapshots tells whether it is still that code's program.
"""

import sys
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_LIBRARIES = sys.stdlib_module_names | {
    "array_api_compat", "cupy", "jax", "jaxlib", "numpy", "pandas", "scipy", "smcvar", "torch",
}  # fmt: skip
_DEEPEST = 12  # references followed; past this lies some framework, and not a model's parameter


def is_library(name: str | None) -> bool:
    """Whether the module of this name is one whose contents do not change."""
    return (name or "").partition(".")[0] in _LIBRARIES


class Snapshot:
    """The attributes, closures and globals that can be reached from an object, as they are now."""

    def __init__(self, root: object) -> None:
        self.leaves = list(_leaves(root, {}, 0))

    def matches(self, other: "Snapshot") -> bool:
        """Whether nothing has changed between the two."""
        return len(self.leaves) == len(other.leaves) and all(
            a is b or (type(a) is type(b) and type(a) in (int, float, str, bytes) and a == b)
            for a, b in zip(self.leaves, other.leaves, strict=True)
        )


def _leaves(x: Any, seen: dict[int, object], depth: int) -> Iterator[object]:
    if isinstance(x, np.ndarray | np.generic):
        yield hash((x.shape, x.tobytes()))
        return
    parts = None if depth > _DEEPEST or id(x) in seen else _parts(x)
    if parts is None:
        yield x
        return
    seen[id(x)] = x
    yield len(parts)
    for part in parts:
        yield from _leaves(part, seen, depth + 1)


def _parts(x: Any) -> list[object] | None:
    """What x refers to, or None if it is known by its value or its identity."""
    if isinstance(x, list | tuple):
        return list(x)
    if isinstance(x, dict):
        return [*x, *x.values()]
    if isinstance(x, partial):
        return [x.func, x.args, x.keywords]
    if isinstance(x, MethodType):
        return [x.__self__, x.__func__]
    if isinstance(x, property):
        return [x.fget]
    if isinstance(x, staticmethod | classmethod):
        return [x.__func__]
    if isinstance(x, FunctionType):
        return None if is_library(x.__module__) else _read_by(x)
    if isinstance(x, type):
        own = [value for name, value in vars(x).items() if name == "__call__" or name[:2] != "__"]
        return None if is_library(x.__module__) else [*own, *x.__bases__]
    if type(x).__module__.startswith("pandas") and hasattr(x, "to_numpy"):
        return [x.to_numpy()]
    is_model = type(x).__module__.startswith("smcvar.models")
    if is_library(type(x).__module__) and not (is_model or isinstance(x, SimpleNamespace)):
        return None
    slots = [getattr(x, name, None) for name in getattr(x, "__slots__", ())]
    return [type(x), *slots, *getattr(x, "__dict__", {}).values()]


def _read_by(function: FunctionType) -> list[object]:
    names, cells = sorted(_names(function.__code__)), []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            cells.append(None)
    outside = cells + [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [x for x in outside if isinstance(x, ModuleType) and not is_library(x.__name__)]
    attributes = [
        vars(module)[name] for module in modules for name in names if name in vars(module)
    ]
    return [
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        *outside,
        *attributes,
    ]


def _names(code: CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)
