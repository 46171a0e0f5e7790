"""Nested tuples and dicts with arrays as leaves, like JAX's pytrees. None has no leaves."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from ._arrays import Array

Tree: TypeAlias = Any
"""An array, None, or a tuple or dict of trees."""

_BRANCHES = (tuple, dict, type(None))


def map_tree(function: Callable[..., Array], *trees: Tree) -> Tree:
    """Apply a function to the matching leaves."""
    first = trees[0]
    if first is None:
        return None
    if not isinstance(first, tuple):
        if isinstance(first, dict):
            return {key: map_tree(function, *(tree[key] for tree in trees)) for key in first}
        return function(*trees)
    if len(trees) == 1:  # a stream comes here at every step, and this is twice as fast
        children = [
            map_tree(function, x) if isinstance(x, _BRANCHES) else function(x) for x in first
        ]
    else:
        children = [map_tree(function, *group) for group in zip(*trees, strict=True)]
    return type(first)(*children) if hasattr(first, "_fields") else tuple(children)


def named_leaves(x: Tree, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Array]]:
    """Yield each array of an array or a nested dict, after the keys that lead to it."""
    if isinstance(x, dict):
        for key, part in x.items():
            yield from named_leaves(part, (*path, key))
    else:
        yield path, x


def subscripts(path: tuple[str, ...]) -> str:
    """Write a path of keys as subscripts, such as ['a']['b'], for a message."""
    return "".join(f"[{key!r}]" for key in path)
