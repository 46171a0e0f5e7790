"""Takes B filters of N particles through their series in lockstep, as the rows of one cloud.

The model sees B N particles, and is called once a step. Each row has its own weights, and only the
rows whose effective sample size is low resample, so the rows are independent filters. A row that
fails keeps the cause, and goes on with equal weights so that it disturbs no other.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from .._backend import Array, Backend, Counter, Flags, Predicate, Random, Streams, map_tree
from .._estimators import windows
from .._estimators.forgetting import is_varying, least_worth
from .._estimators.heavy import OUTLYING, has_heavy_weights
from .._estimators.means import Weighting
from .._estimators.reliability import FLAGGED_SHARE, harms_likelihood, is_fatal
from .._estimators.shared_error import is_far_outrun, pulls
from .._estimators.windows import LikelihoodVariance, Windows
from .._feynman_kac.model import Moves, Unweighted
from .._filtering.filter import FilterSettings
from .._filtering.running_sum import RunningSum
from .._filtering.weights import centre, keep_zeros
from .._inputs import states
from .._inputs.faults import Fault
from .._inputs.series_batch import SeriesBatch
from .._inputs.states import States
from .._results.flags import MIN_PARTICLES, Flag

T = TypeVar("T")

_LOOK_EVERY = 16  # steps; a look costs about as much as a step
# Σ w² when one family has six sevenths of the weight. From there on its share hides its own error.
_MOST_CROWDING = 0.75


class LockstepResult(NamedTuple):
    """The filters end with these numbers, each of which has an entry for each row."""

    value: Array
    variance: Array
    noise: Array
    """See `LikelihoodVariance.noise`."""
    flags: Array
    least_ess: Array
    fault: Array
    failed_at: Array
    paths: States = None
    """A `Tracer` also draws a trajectory from each filter."""


class _Weights(NamedTuple):
    """Each row's weights are scaled so that the largest is 1."""

    value: Array
    total: Array
    ess: Array
    """The effective sample size is NaN for a row that has just failed."""
    log_scale: Array
    """The weights were divided by the exponential of this."""


class _Rows(NamedTuple):
    """The filters carry this from step to step. Every array has a row for each filter."""

    particles: States
    log_weights: Array
    level: RunningSum
    """The log-likelihood so far is this, plus the log of the mean weight."""
    windows: Windows
    flags: Array
    least_ess: Array
    harm: Array
    """The steps with a low ESS have added about this much variance."""
    heavy: Array
    """So have those whose weights had a heavy tail."""
    cusum: Array
    """See `shared_error`."""
    generations: Array
    fault: Array
    failed_at: Array
    parents: Array | None = None
    """For a `Tracer`, each particle has this parent within its row."""


class Lockstep(Moves):
    """A lockstep is `count` filters with the same settings, whose models act as one."""

    def __init__(
        self,
        backend: Backend,
        model: Any,
        proposal: Any,
        settings: FilterSettings,
        data: SeriesBatch,
        count: int,
    ) -> None:
        super().__init__(backend, model, proposal, count * settings.n)
        self._settings, self._data, self._shape = settings, data, (count, settings.n)
        self._observed, self._if_observed = data.schedule(backend), self._where_observed
        self._lengths = None if data.is_shared else backend.asarray(data.lengths, backend.index)

    def run(self, streams: Streams) -> tuple[LockstepResult, Flags]:
        """Filter to the end. Also return any fault of the model's that no one row owns."""

        def step(now: tuple[_Rows, _Weights, Flags, Counter]) -> tuple[Any, ...]:
            rows, weights, earlier, t = now
            rows, weights, fault = self._advance(streams.at(t), t, rows, weights)
            return rows, weights, earlier | fault, t + 1

        started = (*self._started(streams), 1)
        rows, weights, fault, end = self.backend.control.while_loop(
            lambda now: now[3] < self._data.length, step, started
        )
        return self._totals(end, rows, weights), fault

    def _started(self, streams: Streams) -> tuple[_Rows, _Weights, Flags]:
        backend, count = self.backend, self._shape[0]
        zeros, none = (
            partial(backend.zeros, (count,)),
            partial(backend.zeros, (count,), backend.index),
        )
        y, observed = self._data.y(backend, 0), self._observed(0)
        drawn = self._first(streams.at(0), backend.zeros((self.n,)), y, observed)
        rows = _Rows(
            particles=None,
            log_weights=None,
            level=RunningSum(zeros(), zeros()),
            windows=windows.start_windows(backend, *self._shape),
            flags=none(),
            least_ess=zeros() + math.inf,
            harm=zeros(),
            heavy=zeros(),
            generations=zeros(),
            cusum=backend.zeros((count, 2, states.width(drawn[0]))),
            fault=none(),
            failed_at=none(),
        )
        return self._weighed(0, rows, drawn)

    def _advance(
        self, rng: Random, t: Counter, rows: _Rows, weights: _Weights
    ) -> tuple[_Rows, _Weights, Flags]:
        """Resample the rows that need it, move every row to step t, and weight."""
        backend, xp, threshold = self.backend, self.backend.xp, self._settings.ess_threshold
        families, flags = backend.control.cond(
            t % _LOOK_EVERY == 0,
            lambda: self._looked(rows, weights)[:2],
            lambda: (rows.windows, rows.flags),
        )
        rows = rows._replace(windows=families, flags=flags)
        y, observed = self._data.y(backend, t, rows.particles), self._observed(t)
        selection, tilt = None, None
        if self.look_ahead is not None:
            tilt = xp.reshape(self._ahead(t, self._flat(rows.particles), y, observed), self._shape)
            tilted = keep_zeros(backend, rows.log_weights, rows.log_weights + tilt)
            selection = self._scaled(tilted)[1]
        given = weights, selection, tilt, self._settings.scheme.uniforms_by_rows(rng, *self._shape)
        if threshold == 1 and self._lengths is None:
            rows = self._resampled(t, rows, given)
        else:
            ess = (selection or weights).ess
            needed = ess < (math.inf if threshold == 1 else threshold * self._settings.n)
            if self._lengths is not None:
                needed = needed & (t < self._lengths)
            update = partial(self._resampled, t)
            rows = backend.control.on_rows(needed | xp.isnan(ess), update, rows, given)
        parents = self._flat(rows.particles), xp.reshape(rows.log_weights, (-1,)), 0
        return self._weighed(t, rows, self._move(rng, t, parents, y, observed))

    def _weighed(self, t: Counter, rows: _Rows, drawn: Unweighted) -> tuple[_Rows, _Weights, Flags]:
        backend, xp, (flat, prior, fault) = self.backend, self.backend.xp, drawn
        x = map_tree(lambda part: xp.reshape(part, (*self._shape, *part.shape[1:])), flat)
        y, observed = self._data.y(backend, t, x), self._observed(t)
        fitted = self._if_observed(observed, self._fitted, lambda *_: prior, t, flat, prior, y)
        log, weights = self._scaled(xp.reshape(fitted, self._shape))
        if not backend.all_finite(weights.log_scale):  # a particle without weight may be NaN
            log, weights = self._scaled(xp.reshape(keep_zeros(backend, prior, fitted), self._shape))
        level = rows.level.plus(weights.log_scale)
        return rows._replace(particles=x, log_weights=log, level=level), weights, fault

    def _scaled(self, log_weights: Array) -> tuple[Array, _Weights]:
        xp = self.backend.xp
        if not self.backend.on_host:  # a device's maximum may pass over a NaN
            log_weights = xp.where(xp.isnan(log_weights), math.inf, log_weights)
        top = xp.max(log_weights, axis=1)
        log = log_weights - top[:, None]
        value = xp.exp(log)
        total = xp.sum(value, axis=1)
        ess = total * total / self.backend.tuned.inner(value, value)
        return log, _Weights(value, total, ess, top)

    def _resampled(
        self, t: Counter, rows: _Rows, given: tuple[_Weights, _Weights | None, Array | None, Array]
    ) -> _Rows:
        """Resample all of these rows, by their weights or by an auxiliary filter's `selection`."""
        backend, xp, scheme = self.backend, self.backend.xp, self._settings.scheme
        weights, selection, tilt, uniforms = given
        rows, chosen = self._closed(t - 1, rows, weights, selection), selection or weights
        count, n = chosen.value.shape
        is_sound = ~xp.isnan(chosen.ess)
        shares = backend.where_rows(is_sound, chosen.value / chosen.total[:, None], 1 / n)
        edges, cumulative = scheme.edges(backend, shares, uniforms)
        ancestors = backend.tuned.parents(edges)

        def inherited(x: Array) -> Array:
            flat = xp.reshape(x, (-1, *x.shape[2:]))
            return xp.reshape(backend.take(flat, ancestors), x.shape)

        equal = backend.zeros((count, n))
        return rows._replace(
            particles=map_tree(inherited, rows.particles),
            parents=map_tree(inherited, rows.parents),
            log_weights=equal
            if tilt is None
            else backend.where_rows(is_sound, -inherited(tilt), equal),
            windows=windows.resampled(
                backend, rows.windows, edges, None if scheme.independent else cumulative
            ),
        )

    def _closed(
        self, t: Counter, rows: _Rows, weights: _Weights, selection: _Weights | None = None
    ) -> _Rows:
        """End a generation at step t: take its weights into the level, and note any trouble."""
        backend, xp, level, ess = self.backend, self.backend.xp, rows.level.value, weights.ess
        log_mean = xp.log((selection or weights).total / self._settings.n)
        later = rows.level.plus(log_mean if selection is None else log_mean + selection.log_scale)
        fails = (rows.fault == 0) & ~xp.isfinite(later.value)
        cause = xp.where(
            level == -math.inf,
            int(Fault.NO_FIT),
            backend.flag(~xp.isfinite(level), Fault.MODEL_WEIGHTS),
        )
        cusum = rows.cusum
        if not (self.is_guided or self.look_ahead):  # only then is the pull the data's
            cusum = backend.at_least(cusum + self._pulls(rows.particles, weights), 0.0)
        is_outrun = is_far_outrun(
            backend, self._settings.n, xp.max(cusum, axis=(1, 2)), rows.generations
        )
        return rows._replace(
            level=later,
            cusum=cusum,
            generations=rows.generations + 1,
            flags=rows.flags | backend.flag(is_outrun, Flag.OUTRUN),
            heavy=rows.heavy
            + xp.where(has_heavy_weights(backend, weights.value, ess), 1 / ess, 0.0),
            least_ess=xp.minimum(rows.least_ess, ess),
            harm=rows.harm + xp.where(harms_likelihood(backend, ess), 1 / ess, 0.0),
            fault=xp.where(fails, xp.where(cause == 0, int(Fault.LOOK_AHEAD), cause), rows.fault),
            failed_at=xp.where(fails, t + backend.flag(cause == 0, 1), rows.failed_at),
        )

    def _pulls(self, particles: States, weights: _Weights) -> Array:
        backend, inner, n = self.backend, self.backend.tuned.inner, self._settings.n
        x = states.as_rows(backend, particles, 1)
        x = x - backend.xp.mean(x, axis=-1, keepdims=True)
        flows, total = x * weights.value[:, None, :], weights.total[:, None]
        shift = inner(x, weights.value[:, None, :]) / total
        spread, plain = inner(flows, x) / total - shift * shift, inner(x, x)
        # A third or more of the neighbours are siblings, alike unless the model forgets.
        renewed = backend.at_least(1 - 3 * inner(x[..., 1:], x[..., :-1]) / plain, 0.0)
        return pulls(backend, n, Weighting(shift, plain / n), spread, renewed)

    def _looked(self, rows: _Rows, weights: _Weights) -> tuple[Windows, Array, LikelihoodVariance]:
        """Read the windows, and flag the rows whose families have become too few.

        A part of the state that never forgets shows in the families from step 0, whose totals
        give the variance of its mean. See `forgetting`.
        """
        backend, xp = self.backend, self.backend.xp
        w = weights.value / weights.total[:, None]
        families, sight = windows.looked(backend, rows.windows, w)
        mean, centred = centre(backend, states.as_rows(backend, rows.particles, 1), w)
        flows = centred * w[:, None, :]
        spread, first = backend.tuned.inner(flows, centred), families.bounds[:, :1, :]
        variance = windows.family_squares(backend, backend.tuned.running_sums(flows), first)
        is_low = spread < least_worth(backend, weights.ess)[:, None] * variance
        stuck = xp.any(is_low & is_varying(backend, mean, spread), axis=1)
        collapsed = backend.flag(sight.crowding > _MOST_CROWDING, Flag.COLLAPSE)
        return families, rows.flags | collapsed | backend.flag(stuck, Flag.STUCK), sight

    def _totals(self, end: Counter, rows: _Rows, weights: _Weights) -> LockstepResult:
        backend, (_, flags, sight) = self.backend, self._looked(rows, weights)
        rows = self._closed(end - 1, rows._replace(flags=flags), weights)
        share = FLAGGED_SHARE * backend.xp.abs(sight.variance)
        few = rows.harm > share
        # After an outlier most runs lack the rare particles that fit it, and a quarter miss.
        few = few | (rows.least_ess < min(MIN_PARTICLES, self._settings.n / OUTLYING))
        few = few | is_fatal(rows.least_ess)
        flags = rows.flags | backend.flag(few, Flag.FEW_PARTICLES)
        flags = flags | backend.flag(rows.heavy > share, Flag.HEAVY_WEIGHTS)
        return LockstepResult(
            rows.level.value, *sight[:2], flags, rows.least_ess, rows.fault, rows.failed_at
        )

    def _flat(self, x: States) -> States:
        return map_tree(lambda part: self.backend.xp.reshape(part, (-1, *part.shape[2:])), x)

    def _where_observed(
        self, observed: Predicate, yes: Callable[..., T], no: Callable[..., T], *arguments: object
    ) -> T:
        """Branch as `cond` does. If the rows differ, take both branches and choose by rows."""
        backend = self.backend
        if isinstance(observed, bool) or observed.ndim == 0:
            return backend.control.cond(observed, yes, no, *arguments)
        mask = states.per_particle(backend, observed, self._settings.n)

        def chosen(a: Array, b: Array) -> Array:
            is_fault = isinstance(a, int) or a.ndim == 0
            return a | b if is_fault else backend.where_rows(mask, a, b)

        return map_tree(chosen, yes(*arguments), no(*arguments))
