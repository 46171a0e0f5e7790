"""Models whose state is a stationary Gaussian autoregression."""

from dataclasses import dataclass

from .._backend import Array, Counter, Random, backend_of
from ..log_density import normal, poisson
from ..log_density._gaussian import normal_peak
from ._parameters import BuiltIn, Parameter, one_number, require, scalars


class _Autoregression(BuiltIn):
    """The state follows X[t] = phi X[t-1] + sigma U[t], from its stationary law."""

    phi: Parameter
    sigma: Parameter

    def _check(self, *positive: str) -> None:
        scalars(self, "sigma", *positive)
        require("phi", self.phi, "between -1 and 1", lambda phi: abs(phi) < 1)

    @property
    def _stationary_scale(self) -> Parameter:
        return self.sigma / (1 - self.phi**2) ** 0.5

    def sample_initial(self, rng: Random, n: int) -> Array:
        return self._stationary_scale * rng.normal((n,))

    def log_initial(self, x: Array) -> Array:
        return normal(x, 0.0, self._stationary_scale)

    def sample_transition(self, rng: Random, t: Counter, x_prev: Array) -> Array:
        x = rng.normal(x_prev.shape)
        x *= self.sigma
        x += self.phi * x_prev
        return x

    def log_transition(self, t: Counter, x_prev: Array, x: Array) -> Array:
        return normal(x, self.phi * x_prev, self.sigma)

    def log_transition_bound(self, t: Counter) -> Parameter:
        return normal_peak(self.sigma)


@dataclass(frozen=True)
class StochasticVolatility(_Autoregression):
    """A model of returns whose log-variance is an autoregression.

    ``X[t] = phi X[t-1] + sigma U[t]`` and ``Y[t] = beta exp(X[t] / 2) V[t]``, with standard
    normal U and V and a stationary start. The defaults are those of the experiments of
    Janati, Le Corff and Petetin.

    Parameters
    ----------
    phi : float
        How much of the log-variance lasts to the next step, between −1 and 1.
    beta : float
        The standard deviation of a return when X is 0.
    sigma : float
        The standard deviation of the log-variance's noise.

    Examples
    --------
    >>> model = smcvar.models.StochasticVolatility(phi=0.9)
    >>> states, y = smcvar.simulate(model, 20, rng=0)
    >>> smcvar.particle_filter(model, y, 5000, rng=0).filtered.value.shape
    (20,)
    """

    phi: Parameter = 0.975
    beta: Parameter = 0.641
    sigma: Parameter = 0.165

    def __post_init__(self) -> None:
        self._check("beta")

    def sample_observation(self, rng: Random, t: Counter, x: Array) -> Array:
        return self.beta * rng.xp.exp(x / 2) * rng.normal(x.shape)

    def log_observation(self, t: Counter, x: Array, y: Array) -> Array:
        backend = backend_of(x)
        values = backend.xp.exp(-x)
        values *= (one_number(self, backend, y, x) / self.beta) ** 2
        values += x
        values *= -0.5
        values += normal_peak(self.beta)
        return values


@dataclass(frozen=True)
class PoissonAutoregression(_Autoregression):
    """Counts whose log-rate is an autoregression.

    ``X[t] = phi X[t-1] + sigma U[t]`` and ``Y[t] ~ Poisson(rate exp(X[t]))``, with standard
    normal U and a stationary start.

    Parameters
    ----------
    phi : float
        How much of the log-rate lasts to the next step, between −1 and 1.
    rate : float
        The mean count when X is 0.
    sigma : float
        The standard deviation of the log-rate's noise.

    Examples
    --------
    >>> model = smcvar.models.PoissonAutoregression(rate=10.0)
    >>> states, y = smcvar.simulate(model, 20, rng=0)
    >>> smcvar.particle_filter(model, y, 5000, rng=0).filtered.value.shape
    (20,)
    """

    phi: Parameter = 0.9
    rate: Parameter = 3.0
    sigma: Parameter = 0.2

    def __post_init__(self) -> None:
        self._check("rate")

    def sample_observation(self, rng: Random, t: Counter, x: Array) -> Array:
        return rng.poisson(self.rate * rng.xp.exp(x))

    def log_observation(self, t: Counter, x: Array, y: Array) -> Array:
        backend = backend_of(x)
        return poisson(one_number(self, backend, y, x), self.rate * backend.xp.exp(x))
