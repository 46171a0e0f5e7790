"""Tests a maximum with fresh runs, or finds out why there is none."""

import math

from .._backend import Array
from .coordinates import Coordinate
from .search import Run, Search, Top
from .surface import xp

_PROBE = 2.0  # standard errors, where a 95% interval ends, and a quadratic has fallen by 2
_FALLS = (0.4, 2.2)  # times the expected fall; a skewed but honest top stays well within these
_FAR = 4.0  # in a logarithm: a factor of 55
_RIDGE = 3.0  # times as long as it is wide, as for a correlation of 0.9
_NAMED_SHARE = 0.25  # of the largest entry, for a parameter to be named in a direction


def probes(p: int) -> int:
    """Return the number of runs that `misshapen_axis` or `lone_parameter` takes."""
    return 2 * p


def _on_both_sides(search: Search, steps: Array) -> list[tuple[Run | None, Run | None]]:
    """Run the filter at the centre plus and minus each step, and return the runs in pairs."""
    found = search.run_at([search.centre + sign * step for step in steps for sign in (1, -1)])
    return list(zip(found[::2], found[1::2], strict=True))


def misshapen_axis(search: Search, top: Top) -> Array | None:
    """Return any principal axis along which fresh runs do not fall as the quadratic says.

    A curved ridge can pass for a quadratic nearby, but a straight line soon leaves it.
    """
    scales = xp.sqrt(xp.linalg.diagonal(top.statistical))
    variances, axes = xp.linalg.eigh(top.statistical / scales / scales[:, None])
    steps = (_PROBE * scales[:, None] * axes * xp.sqrt(xp.abs(variances))).T[::-1]
    level, expected = search.surface.level, _PROBE**2 / 2
    for step, (one, other) in zip(steps, _on_both_sides(search, steps), strict=True):
        if one and other:
            fall = level - (one.value + other.value) / 2
            slack = 1.5 * math.sqrt(one.variance + other.variance)  # three standard errors
            if not _FALLS[0] * expected - slack < fall < _FALLS[1] * expected + slack:
                return step
    return None


def named_ridge(search: Search, coordinates: list[Coordinate], suspect: Array) -> str:
    """Describe a ridge in words, such as "'a' up and 'b' down".

    The ridge is the frame's long axis if it has one, and otherwise the `suspect` direction.
    """
    alone = 1 / xp.linalg.vector_norm(xp.linalg.inv(search.frame), axis=0)  # the others held fixed
    axes, lengths, _ = xp.linalg.svd(search.frame / alone[:, None])
    direction = axes[:, 0] if lengths[0] > _RIDGE else suspect / alone
    sizes = xp.abs(direction)
    named = [j for j in range(len(coordinates)) if sizes[j] >= _NAMED_SHARE * xp.max(sizes)]
    if len(named) == 1:
        return repr(coordinates[named[0]].name)
    ups = direction * direction[named[0]] > 0
    return " and ".join(f"{coordinates[j].name!r} {'up' if ups[j] else 'down'}" for j in named)


def lone_parameter(search: Search, coordinates: list[Coordinate]) -> str | None:
    """Describe any parameter that can be moved far by itself, at no loss of likelihood."""
    here, moved = search.here, xp.abs(search.centre - search.start)
    spans = xp.linalg.vector_norm(search.frame, axis=1)
    far = xp.where(search.is_bounded, _FAR + moved, xp.maximum(2 * moved, _FAR * spans))
    found = _on_both_sides(search, -xp.diag(far))

    def is_level(run: Run | None) -> bool:
        """Say whether a run is as high as the centre, and not too noisy to show a fall."""
        if run is None or run.variance > 4 * here.variance + 1:
            return False
        return here.value - run.value < 0.5 + 2.5 * math.sqrt(here.variance + run.variance)

    for x, (lower, higher) in zip(coordinates, found, strict=True):
        if is_level(lower) and is_level(higher):
            return (
                f"{x.name!r} has next to no effect on the likelihood. Check that the model uses "
                "it, or fix it in make_model."
            )
        for run, bound, way in (lower, x.low, "falls"), (higher, x.high, "grows"):
            if is_level(run) and math.isfinite(bound):
                return (
                    f"the best value of {x.name!r} is on its bound {bound:g}, or cannot be told "
                    "from it, so standard errors do not apply. Fix it there in make_model, or "
                    "widen the bound."
                )
            if is_level(run) and x.is_bounded:  # a free one may only have crossed a curved ridge
                return (
                    f"the likelihood levels off as {x.name!r} {way}, so the data set no limit to "
                    "it. Fix it in make_model, or fit its reciprocal."
                )
    return None
