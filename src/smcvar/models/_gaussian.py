"""Checks covariances, and conditions normal laws on linear observations with gaps."""

from .._backend import LOG_TWO_PI, Array, Backend, transform
from ..log_density._gaussian import Noise, factored_noise, log_noise
from ._parameters import demand


def regular_noise(backend: Backend, covariance: Array) -> Noise:
    """Return the centred normal law with a covariance that is known to be positive definite."""
    return factored_noise(backend, covariance, *backend.tuned.cholesky(covariance))


def checked_noise(backend: Backend, name: str, covariance: Array) -> Noise:
    """Check a covariance that the user gave, which may be singular, and return its normal law."""
    if not backend.readable(covariance):
        return regular_noise(backend, covariance)
    xp = backend.xp
    variances = xp.linalg.diagonal(covariance)
    demand(name, variances, "non-negative on its diagonal", lambda v: v >= 0)
    # Judge the correlations, since the components may be in very different units.
    scales = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    correlation = covariance / (scales[:, None] * scales)
    values, vectors = xp.linalg.eigh(correlation)
    # A matrix that was computed or printed in float32 is right to about five digits.
    symmetric = xp.abs(correlation - xp.matrix_transpose(correlation)) < 1e-5
    sound = symmetric & (values[0] > -1e-5)
    demand(name, covariance, "symmetric and positive semi-definite", lambda _: sound)
    if values[0] > 10 * backend.eps * covariance.shape[0]:
        return regular_noise(backend, covariance)
    root = scales[:, None] * vectors * xp.sqrt(backend.at_least(values, 0.0))
    return Noise(covariance, root, None, None)


class Seen:
    """Describes an observation y = matrix x + noise, of which some components may be NaN.

    Shapes must not depend on the data, so each gap becomes an observed 0 of a standard normal that
    is independent of the state.
    """

    def __init__(self, backend: Backend, y: Array, matrix: Array, covariance: Array) -> None:
        xp, self.backend = backend.xp, backend
        gaps = xp.isnan(y)
        gap, kept = backend.cast(gaps), backend.cast(~gaps)
        self.y, self.matrix = xp.where(gaps, 0.0, y), matrix * kept[:, None]
        self.covariance = covariance * kept * kept[:, None] + backend.eye(y.shape[0]) * gap
        self._padding = xp.sum(gap) * (LOG_TWO_PI / 2)

    def log_density(self, noise: Noise, x: Array) -> Array:
        """Return the log-density of the observed components, if y − matrix x has this law."""
        mean = transform(self.backend, self.matrix, x)
        return log_noise(self.backend, noise, self.y, mean) + self._padding


class KalmanUpdate:
    """Conditions a normal state on an observation. `covariance` is updated in Joseph's form."""

    def __init__(self, seen: Seen, covariance: Array) -> None:
        self._seen, backend, transpose = seen, seen.backend, seen.backend.xp.matrix_transpose
        with backend.running():  # for products in full precision
            joint = covariance @ transpose(seen.matrix)
            self._innovation = regular_noise(backend, seen.matrix @ joint + seen.covariance)
            whitener = self._innovation.whitener
            gain = self._gain = joint @ transpose(whitener) @ whitener
            rest = backend.eye(covariance.shape[0]) - gain @ seen.matrix
            from_noise = gain @ seen.covariance @ transpose(gain)
            self.covariance = rest @ covariance @ transpose(rest) + from_noise

    def mean(self, prior: Array) -> Array:
        """Return the posterior mean for each prior mean."""
        seen, backend = self._seen, self._seen.backend
        surprise = seen.y - transform(backend, seen.matrix, prior)
        return prior + transform(backend, self._gain, surprise)

    def log_evidence(self, prior: Array) -> Array:
        """Return the observation's marginal log-density for each prior mean."""
        return self._seen.log_density(self._innovation, prior)
