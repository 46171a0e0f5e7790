"""The benchmark of Gordon, Salmond and Smith (1993)."""

from dataclasses import dataclass

from .._backend import Array, Counter, Random, backend_of
from ..log_density import normal
from ..log_density._gaussian import normal_peak
from ._parameters import BuiltIn, Parameter, one_number, scalars


@dataclass(frozen=True)
class NonlinearGrowth(BuiltIn):
    """Only the square of the state is seen in this usual benchmark, so the filter has two peaks.

    ``X[t] = X[t-1] / 2 + 25 X[t-1] / (1 + X[t-1]²) + 8 cos(1.2 t) + U[t]`` and
    ``Y[t] = X[t]² / 20 + V[t]``. U, V and X[0] are centred normals with the given variances.

    Parameters
    ----------
    transition_variance, observation_variance, initial_variance : float
        The variances of U, V and X[0].

    Examples
    --------
    >>> model = smcvar.models.NonlinearGrowth(observation_variance=4.0)
    >>> states, y = smcvar.simulate(model, 20, rng=0)
    >>> smcvar.particle_filter(model, y, 5000, rng=0).filtered.value.shape
    (20,)
    """

    transition_variance: Parameter = 10.0
    observation_variance: Parameter = 1.0
    initial_variance: Parameter = 10.0

    def __post_init__(self) -> None:
        scalars(self, *vars(self))

    def _mean(self, t: Counter, x_prev: Array) -> Array:
        backend = backend_of(x_prev)
        forcing = 8 * backend.xp.cos(backend.scalar(1.2 * backend.real(backend.scalar(t))))
        return x_prev / 2 + 25 * x_prev / (1 + x_prev * x_prev) + forcing

    def sample_initial(self, rng: Random, n: int) -> Array:
        return self.initial_variance**0.5 * rng.normal((n,))

    def log_initial(self, x: Array) -> Array:
        return normal(x, 0.0, self.initial_variance**0.5)

    def sample_transition(self, rng: Random, t: Counter, x_prev: Array) -> Array:
        return self._mean(t, x_prev) + self.transition_variance**0.5 * rng.normal(x_prev.shape)

    def log_transition(self, t: Counter, x_prev: Array, x: Array) -> Array:
        return normal(x, self._mean(t, x_prev), self.transition_variance**0.5)

    def log_transition_bound(self, t: Counter) -> Parameter:
        return normal_peak(self.transition_variance**0.5)

    def sample_observation(self, rng: Random, t: Counter, x: Array) -> Array:
        return x * x / 20 + self.observation_variance**0.5 * rng.normal(x.shape)

    def log_observation(self, t: Counter, x: Array, y: Array) -> Array:
        y = one_number(self, backend_of(x), y, x)
        return normal(y, x * x / 20, self.observation_variance**0.5)
