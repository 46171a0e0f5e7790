"""Learns guides in rounds, and keeps the best only if it beats the blind filter.

A guide that is too narrow looks calm and is wrong, so none can win by the variance that it
reports. Each runs a few replicates in lockstep instead. The likelihood is unbiased, so a mean
log-likelihood that lies δ below the best one betrays a variance of at least 2 δ.

What is found is logged, at the level INFO of the logger "smcvar".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import HOST, Backend, Flags, Key, as_refusal, to_host
from .._batching.batched import Batcher, split
from .._batching.choice import LOG
from .._batching.lockstep import LockstepResult
from .._batching.paths import run_lockstep
from .census import census
from .pilot import Pilot, PilotPoints
from .regression import coefficients
from .steering import Guide, Twisted, blank_guide

MOST_COMPONENTS, MOST_DRAWS = 20, 200
"""The largest state and step to guide. The fit of log g costs the sixth power of the first."""
_MOST_STORED = 2**26  # numbers in a guide and its points, which is half a gigabyte
_CENSUS_N = 211  # a prime, so that no other axis of a draw is likely to be as long
_PILOT_N = 200, 2000
# Particles for each unknown of the two regressions. Counts leave the first one much noise.
_PER_SLOPE, _PER_COEFFICIENT = 40, 8
_KEPT_PER_COEFFICIENT = 5  # points of a step, which every filter must replay; more gain little
_STRIDE = 4  # particles for each point that is kept; tempered weights then seldom repeat one
_REPLICATES = 16  # in all of the units; the variance is then known to a third
_COST, _REPLAYED_COST = 2.0, 3.0  # of a guided step, in blind ones
_MOST_ROUNDS = 8
_PROGRESS = 0.5  # a round that does not halve the variance has gained nothing beyond noise
# Each is a loss, and a gain over the blind filter that does as well for points that are replayed.
_AMPLE = 0.1, 5.0  # from here on, one such round ends the search. Otherwise it takes two
_SMALL = 0.01, 100.0  # from here on, a second round is the last: N = 1000 has an error of 0.025
_SMALL_PER_STEP = 5e-5  # is as small on a long series: the weights then last hundreds of steps
NEGLIGIBLE = 1e-10
"""A variance that leaves nothing to improve."""
_OVERCONFIDENT = 5.0  # times the reported variance; 16 right replicates never spread so much


@dataclass(frozen=True)
class SplitRun:
    """The task of running each row as so many independent filters, under its guide or blind."""

    count: int
    period: int = 1
    """See `Lockstep`."""

    def __call__(
        self, batcher: Batcher, key: Key, guide: Guide | None
    ) -> tuple[LockstepResult, Flags]:
        batch = split(batcher(Twisted if guide else None, guide), self.count)
        return run_lockstep(batch, key, self.period)


class Candidate(NamedTuple):
    """A filter on trial, with the mean and the variance of its `count` log-likelihoods."""

    guide: Guide | None
    mean: float
    variance: float
    count: int = _REPLICATES  # type: ignore[assignment]
    points: PilotPoints | None = None
    thresholds: tuple[float, ...] = ()
    """Of the ESS, in each of the pilots that led to it."""

    def loss(self, rivals: list["Candidate"]) -> float:
        """Return the variance that is seen or betrayed, times the cost."""
        shortfall = max(
            x.mean - self.mean - 3 * math.sqrt((x.variance + self.variance) / self.count)
            for x in rivals
        )
        cost = 1.0 if self.guide is None else _COST if self.points is None else _REPLAYED_COST
        loss = max(self.variance, 2 * shortfall) * cost
        return loss if math.isfinite(self.variance) else math.inf


@dataclass(frozen=True)
class Learner:
    """The pilots and the trials for one model, on a series or on each unit of a panel."""

    run: Callable[..., Any]
    """``run(task, n, *arguments)`` gives a task a `Batcher` of the units, and a fresh key."""
    backend: Backend
    trial_n: int
    is_one_step: bool = False
    keeps_points: bool = False

    def _tried(self, guide: Guide | None, units: int) -> Candidate:
        count = max(_REPLICATES // units, 4)
        found = self.run(SplitRun(count), count * self.trial_n, guide)[0]
        values, reported, flags = (
            to_host(x).astype(float).reshape(units, count)
            for x in (found.value, found.variance, found.flags)
        )
        if not HOST.xp.isfinite(values).all():
            return Candidate(guide, -math.inf, math.inf)
        mean, variance = values.mean(axis=1).sum(), values.var(axis=1, ddof=1).sum()
        rounding = max((100 * self.backend.eps * mean) ** 2, NEGLIGIBLE)
        is_trusted = (flags == 0).mean(axis=1) > 0.5
        seen, said = values[is_trusted].var(axis=1, ddof=1), reported[is_trusted].mean(axis=1)
        is_deceptive = guide and seen.sum() > _OVERCONFIDENT * abs(said.sum()) + rounding
        variance = max(variance, reported.mean(axis=1).sum())  # few replicates may agree by luck
        return Candidate(guide, mean, math.inf if is_deceptive else variance, count)

    def _rounds(
        self, pilot: Pilot, n: int, guide: Guide, threshold: float, blind: float
    ) -> list[Candidate]:
        """Return the guides that follow from a first pilot with this threshold."""
        small, ample = (max(x, self.keeps_points * blind / gain) for x, gain in (_SMALL, _AMPLE))
        small = max(small, _SMALL_PER_STEP * guide.root.shape[0])
        own: list[Candidate] = []
        idle = 0
        while idle < 2 and len(own) < _MOST_ROUNDS:
            thresholds = threshold, *[0.5] * len(own)
            try:
                guide, points = self.run(pilot, n, guide, self.backend.full((), thresholds[-1]))
                tried = self._tried(guide, guide.root.shape[1])
            except Exception as error:
                LOG.info("A pilot failed: %s", as_refusal(error))
                break
            own.append(tried._replace(points=points, thresholds=thresholds))
            *earlier, now = (x.loss(own) for x in own)
            idle = 0 if now < _PROGRESS * min(earlier, default=math.inf) else idle + 1
            is_settled = earlier and (now < small or (idle and min(earlier) < ample))
            if now < NEGLIGIBLE or is_settled:
                break
        return own

    def _best(self) -> tuple[Candidate | None, str]:
        draws, is_mixed, has_moved = map(to_host, self.run(census, _CENSUS_N))
        (length, units, d), k = has_moved.shape, int(draws.max())
        unknowns, kept = coefficients(d, k), 0
        n = max(_PER_SLOPE * (1 + d + k), _PER_COEFFICIENT * unknowns, _PILOT_N[0])
        n, pilot = min(n, _PILOT_N[1]), Pilot(self.is_one_step)
        if self.keeps_points:
            kept = _KEPT_PER_COEFFICIENT * unknowns
            pilot = Pilot(stride=max(_PILOT_N[0] // kept, _STRIDE))
            n = kept * pilot.stride
        if is_mixed.any():
            step = is_mixed.any(axis=1).argmax()
            return None, f"at step {step}, one particle's draws move another"
        if k == 0:
            return None, "the model makes no normal, gamma or count draw for each particle"
        stored = length * units * (1 + d + k) * (d + k + 4 * kept)
        if d > MOST_COMPONENTS or k > MOST_DRAWS or stored > _MOST_STORED:
            return None, f"{length * units} steps of {d} components and {k} draws are too large"
        candidates = [self._tried(None, units)]
        blank = blank_guide(self.backend, length, units, d, k)
        variance = min(candidates[0].variance, length * units)  # it may be infinite
        # Resampling soon leaves a constant part no spread to regress on. So also start without it.
        for threshold in (0.5,) if has_moved.any(axis=(0, 1)).all() else (0.5, 0.0):
            candidates += self._rounds(pilot, n, blank, threshold, variance)
        blind, *_ = losses = [x.loss(candidates) for x in candidates]
        least = min(losses[1:], default=math.inf)
        reason = f"its variance times its cost is {least:.2g}, and the blind filter's {blind:.2g}"
        return candidates[losses.index(least)] if least < blind else None, reason

    def best(self) -> Candidate | None:
        """Return the guide to use, if any, and log the reason."""
        try:
            found, reason = self._best()
        except Exception as error:  # if the model is at fault, the run itself will say so
            found, reason = None, f"a pilot failed with {as_refusal(error)}"
        LOG.info("%s guide is used: %s.", "No" if found is None else "A", reason)
        return found
