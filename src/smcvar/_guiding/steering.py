"""The Feynman–Kac model of a guide.

Let ε be a particle's draws in a step, each less its mean and over its standard deviation. The guide
wants ε to be normal, with a mean that is linear in the parent and a covariance L Lᵀ. The draws are
handed out in the model's order, each given the earlier ones. A normal draw takes its conditional
mean and spread. A count or a gamma draw takes the mean alone, by an exponential tilt.

Every ratio is exact for the law that the model asked for. So any guide leaves the likelihood
unbiased, if entry i of each draw moves only particle i.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._backend import Array, Backend, Counter, Draws, Predicate, Random, Shape
from .._feynman_kac.model import Bootstrap, Draw
from .._inputs import states
from .._inputs.states import States
from ..models._parameters import BuiltIn

_GREATEST_TILT = 1.5  # of a count's log-odds or log-rate; beyond it the linear fit means little
_GAMMA_SCALES = 0.6, 4.0  # under 1/2 the weights would have no variance
_LEAST_VARIANCE = 0.25  # is added to a count's, which may be 0


@dataclass(frozen=True)
class Guide(BuiltIn):
    """Arrays with time first, for states of d numbers and steps of k draws."""

    centre: Array
    """The states x of a step are measured from here, as u. Its parents' are z."""
    curvature: Array
    slope: Array
    """The twist is log ψ = −½ uᵀ curvature u + slopeᵀ u."""
    offset: Array
    gain: Array
    """The mean of ε is offset + gain z."""
    root: Array
    """L, the lower Cholesky factor of the covariance of ε."""


def blank_guide(backend: Backend, length: int, d: int, k: int) -> Guide:
    """Return the guide that neither steers nor twists."""
    shapes = (d,), (d, d), (d,), (k,), (k, d), (k, k)
    *others, root = (backend.zeros((length, *shape)) for shape in shapes)
    return Guide(*others, root + backend.eye(k))  # type: ignore[call-arg]


def _binomial(backend: Backend, draws: Draws, mean: Array, n: Array, p: Array) -> tuple[Array, ...]:
    xp = backend.xp
    deviation = xp.sqrt(n * p * (1 - p) + _LEAST_VARIANCE)
    tilt = _clipped(backend, mean / deviation, -_GREATEST_TILT, _GREATEST_TILT)
    excess = p * xp.expm1(tilt)
    y = draws.binomial(n, backend.at_most((p + excess) / (1 + excess), 1.0))
    return y, (y - n * p) / deviation, n * xp.log1p(excess) - tilt * y


def _poisson(backend: Backend, draws: Draws, mean: Array, rate: Array) -> tuple[Array, ...]:
    deviation = backend.xp.sqrt(rate + _LEAST_VARIANCE)
    tilt = _clipped(backend, mean / deviation, -_GREATEST_TILT, _GREATEST_TILT)
    excess = rate * backend.xp.expm1(tilt)
    y = draws.poisson(rate + excess)
    return y, (y - rate) / deviation, excess - tilt * y


def _gamma(backend: Backend, draws: Draws, mean: Array, shape: Array) -> tuple[Array, ...]:
    deviation = backend.xp.sqrt(backend.at_least(shape, backend.eps))
    scale = _clipped(backend, 1 + mean / deviation, *_GAMMA_SCALES)
    plain = draws.gamma(shape)
    y = scale * plain
    return y, (y - shape) / deviation, shape * backend.xp.log(scale) - (y - plain)


def _clipped(backend: Backend, x: Array, low: float, high: float) -> Array:
    return backend.at_most(backend.at_least(backend.xp.where(x == x, x, 0.0), low), high)


_TILTS: dict[str, Callable[..., tuple[Array, ...]]] = {
    "binomial": _binomial,
    "poisson": _poisson,
    "gamma": _gamma,
}
"""Each takes the mean that is wanted of ε, and returns the draw, its ε and its log-ratio."""


def particle_axis(law: str, shape: Shape, n: int) -> int | None:
    """Return the axis of a draw along which the n particles lie, if the draw can be steered."""
    is_steered = (law == "normal" or law in _TILTS) and shape.count(n) == 1 and 0 not in shape
    return shape.index(n) if is_steered else None


class Steering:
    """The draws of one step. It keeps their ε, as rows, and their log-ratio."""

    def __init__(self, draws: Draws, mean: Array, root: Array) -> None:
        self._draws, self._mean, self._root, self._used = draws, mean, root, 0
        self.noises: list[Array] = []
        self.log_ratio = draws.backend.zeros(tuple(mean.shape[1:]))

    def __call__(self, law: str, shape: Shape, parameters: tuple[Array, ...]) -> Any:
        backend, (k, n) = self._draws.backend, self._mean.shape
        xp, axis = backend.xp, particle_axis(law, shape, n)
        others = () if axis is None else shape[:axis] + shape[axis + 1 :]
        own = slice(self._used, self._used + math.prod(others))
        if axis is None or own.stop > k:  # the regression's residuals allow for such a draw
            return self._draws.draw(law, shape, parameters)
        mean, spread = self._mean[own, :], xp.linalg.diagonal(self._root[own, own])[:, None]
        if law == "normal":
            white = self._draws.normal(tuple(mean.shape))
            y = noise = mean + self._root[own, own] @ white
            log_ratio = (white - noise) * (white + noise) / 2 + xp.log(spread)
        else:
            rows = (xp.reshape(xp.moveaxis(x, axis, -1), mean.shape) for x in parameters)
            y, noise, log_ratio = _TILTS[law](backend, self._draws, mean, *rows)
            white = (noise - mean) / spread
        if own.stop < k:
            self._mean = self._mean + self._root[:, own] @ white
        self._used, self.log_ratio = own.stop, self.log_ratio + xp.sum(log_ratio, axis=0)
        self.noises.append(noise)
        y = xp.reshape(backend.copy(y), (*others, n))
        return xp.moveaxis(y, -1, axis) if others else y


class Steered(Bootstrap):
    """Steers the model's own draws by the `Guide` that stands as its proposal.

    The weights are the filter's, and the twist acts on resampling alone.
    """

    guided = ("initial", "move")
    is_twisted = True

    def initial(self, rng: Random, y: Any, observed: Predicate) -> Draw:
        return self.steer(rng, 0, None)[0]

    def move(self, rng: Random, t: Counter, x: States, y: Any, observed: Predicate) -> Draw:
        return self.steer(rng, t, x)[0]

    def log_twist(self, t: Counter, x: States, y: Any, observed: Predicate) -> Array:
        return self.log_psi(t - 1, x)

    def log_psi(self, t: Counter, x: States) -> Array:
        """Return log ψ for states of step t."""
        backend, guide, u = self.backend, self.proposal, self._centred(t, x)
        pull = backend.row(guide.slope, t)[:, None] - backend.row(guide.curvature, t) @ u / 2
        return backend.xp.sum(u * pull, axis=0)

    def steer(self, rng: Random, t: Counter, x: States | None) -> tuple[Draw, list[Array]]:
        """Draw the particles of step t from parents x, or None at first, and return their ε too."""
        guide, at = self.proposal, partial(self.backend.row, i=t)
        mean = at(guide.offset)[:, None]
        mean = mean + (self._zeros() if x is None else at(guide.gain) @ self._centred(t - 1, x))
        steering = Steering(rng._draws, mean, at(guide.root))
        draw = self.blind(rng._through(steering), t, x)
        log_ratio = self._marked(draw.log_ratio, None) + steering.log_ratio
        return draw._replace(log_ratio=log_ratio), steering.noises

    def _centred(self, t: Counter, x: States) -> Array:
        return states.as_rows(self.backend, x) - self.backend.row(self.proposal.centre, t)[:, None]


class Twisted(Steered):
    """The same filter with ψ kept in its weights, which are then nearly those of the smoother.

    Its ESS and its flags judge the guide. Only at the last step, where ψ is 1, is it a filter.
    """

    is_twisted = False

    def steer(self, rng: Random, t: Counter, x: States | None) -> tuple[Draw, list[Array]]:
        draw, noises = super().steer(rng, t, x)
        if x is None:
            return draw, noises
        return draw._replace(log_ratio=draw.log_ratio - self.log_psi(t - 1, x)), noises

    def log_potential(self, t: Counter, x: States, y: Any, observed: Predicate) -> Array:
        return super().log_potential(t, x, y, observed) + self.log_psi(t, x)
