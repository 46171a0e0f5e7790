"""Checked covariances, and the Kalman update for observations with gaps."""

from .._backend import LOG_TWO_PI, ROUNDING, Array, Backend, transform
from ..log_density._gaussian import Noise, factored_noise, log_noise
from ._parameters import require


def regular_noise(backend: Backend, covariance: Array) -> Noise:
    """Return the centred normal law with a covariance that is known to be positive definite."""
    return factored_noise(backend, covariance, *backend.tuned.cholesky(covariance))


def checked_noise(backend: Backend, name: str, covariance: Array) -> Noise:
    """Check a covariance that the user gave, which may be singular, and return its normal law.

    Eigenvalues tell the rank more surely than the pivots of `lower_root`, but wait for the device.
    """
    if not backend.readable(covariance):
        return regular_noise(backend, covariance)
    xp = backend.xp
    variances = xp.linalg.diagonal(covariance)
    require(name, variances, "non-negative on its diagonal", lambda v: v >= 0)
    # Judge the correlations, since the components may be in very different units.
    scales = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    correlation = covariance / (scales[:, None] * scales)
    values, vectors = xp.linalg.eigh(correlation)
    symmetric = xp.abs(correlation - xp.matrix_transpose(correlation)) < ROUNDING
    sound = symmetric & (values[0] > -ROUNDING)
    require(name, covariance, "symmetric and positive semi-definite", lambda _: sound)
    if values[0] > 10 * backend.eps * covariance.shape[0]:
        return regular_noise(backend, covariance)
    root = scales[:, None] * vectors * xp.sqrt(backend.at_least(values, 0.0))
    return Noise(covariance, root, None, None)


class KalmanUpdate:
    """A normal state conditioned on y = H x + noise, where some components of y may be NaN.

    Shapes must not depend on the data, so each gap becomes an observed 0 of a standard normal that
    is independent of the state. `prior` is the state's covariance, or None if the state is known.
    """

    def __init__(self, backend: Backend, y: Array, matrix: Array, noise: Array, prior: Array):
        xp, gaps = backend.xp, backend.xp.isnan(y)
        gap, kept = backend.cast(gaps), backend.cast(~gaps)
        self._backend, self._prior = backend, prior
        self._y, self._matrix = xp.where(gaps, 0.0, y), matrix * kept[:, None]
        self._noise = total = noise * kept * kept[:, None] + backend.eye(y.shape[0]) * gap
        self._padding = xp.sum(gap) * (LOG_TWO_PI / 2)
        if prior is not None:
            self._cross = backend.product(prior, xp.matrix_transpose(self._matrix))
            total = backend.product(self._matrix, self._cross) + total
        self._innovation = regular_noise(backend, total)

    def posterior(self, mean: Array) -> tuple[Array, Array]:
        """Return the posterior mean for each prior mean, and the covariance in Joseph's form."""
        backend, transpose = self._backend, self._backend.xp.matrix_transpose
        with backend.running():
            gain = self._cross @ transpose(self._innovation.whitener) @ self._innovation.whitener
            rest = backend.eye(gain.shape[0]) - gain @ self._matrix
            covariance = rest @ self._prior @ transpose(rest) + gain @ self._noise @ transpose(gain)
        innovation = self._y - transform(backend, self._matrix, mean)
        return mean + transform(backend, gain, innovation), covariance

    def log_evidence(self, mean: Array) -> Array:
        """Return the marginal log-density of y's observed components, for each prior mean."""
        predicted = transform(self._backend, self._matrix, mean)
        return log_noise(self._backend, self._innovation, self._y, predicted) + self._padding
