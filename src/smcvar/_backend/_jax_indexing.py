"""Scatter and search on JAX. A CPU and a GPU want different forms of each."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ._base import Array

_SCALARS = lax.ScatterDimensionNumbers((), (0,), (0,))


@jax.jit  # type: ignore[untyped-decorator]
def scatter_mean(indices: Array, rows: Array) -> Array:
    def one(row: Array) -> Array:
        out = jnp.zeros_like(row)
        for places in indices:
            out = lax.scatter_add(out, places[:, None], row, _SCALARS, mode="promise_in_bounds")
        return out

    def on_cpu(rows: Array) -> Array:
        # A scatter of scalars is several times faster than one of short rows, and a complex
        # one carries two rows for little more.
        if len(rows) == 2:
            both = one(lax.complex(*rows))
            return jnp.stack([both.real, both.imag])
        return jnp.stack([one(row) for row in rows]) if len(rows) <= 4 else jax.vmap(one)(rows)

    return lax.platform_dependent(rows, cpu=on_cpu, default=jax.vmap(one)) / len(indices)


@jax.jit  # type: ignore[untyped-decorator]
def search(cumulative: Array, targets: Array) -> Array:
    # On a GPU, a loop whose length depends on the data would wait for the host at each round.
    plain = partial(jnp.searchsorted, side="right", method="scan_unrolled")
    return lax.platform_dependent(cumulative, targets, cpu=_guided_search, default=plain)


def _guided_search(cumulative: Array, targets: Array) -> Array:
    # A guide table narrows each search to one bucket, and bisection takes as many rounds
    # as the fullest bucket needs.
    n = len(cumulative)
    scale = (n - 1) / jnp.maximum(cumulative[-1], 1).astype(jnp.float32)

    def bucket(x: Array) -> Array:
        # Rounding keeps the order, and is much faster than dividing integers.
        return jnp.minimum((x.astype(jnp.float32) * scale).astype(jnp.int32), n - 1)

    sizes = jnp.zeros(n + 1, jnp.int32).at[bucket(cumulative) + 1].add(1, indices_are_sorted=True)
    # The branch keeps the making of the targets out of the gather, whose loop is not vectorised.
    start = lax.cond(
        cumulative[-1] > 0,
        lambda: jnp.take(jnp.cumsum(sizes, dtype=jnp.int32), bucket(targets), mode="clip"),
        lambda: jnp.zeros(targets.shape, jnp.int32),
    )

    def halve(carry: Any) -> Any:
        found, stride = carry
        passed = jnp.take(cumulative, found + stride - 1, mode="clip") <= targets
        return jnp.where(passed, found + stride, found), stride // 2

    stride = jnp.int32(1) << (31 - lax.clz(jnp.maximum(sizes.max(), 1)))
    found, _ = lax.while_loop(lambda carry: carry[1] > 0, halve, (start, stride))
    return jnp.minimum(found, n)
