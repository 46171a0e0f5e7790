"""Regresses noisy log-likelihoods, whose variances are known, on their parameters.

In coordinates z in which the curvature is about even, the log-likelihood is taken to be

    c + g·z − zᵀ H z / 2 + higher terms.

The higher terms are not fitted freely, which would take far too many runs. They are given normal
priors, with derivatives of the orders 3, 4, 5, … of the sizes κ, 2 κ², 4 κ³, …, and κ is chosen by
marginal likelihood. So distant runs count for less, and the error of g includes what the terms that
look like a slope could hide. The sums are those of a Gaussian process with a polynomial kernel.
"""

import math
from functools import cache
from typing import NamedTuple

from .._backend import HOST, Array, triangular_inverse

xp = HOST.xp

# With a lower floor, a few lucky runs can make a skewed surface look like a sure quadratic.
_BENDS = (0.05, 0.08, 0.13, 0.2, 0.3, 0.45, 0.7, 1.1)
# κ fits the average direction, but real surfaces are skewed along one or two. With no margin for
# that, the volatility model's estimate is biased by two Monte Carlo errors.
_MARGIN = 3.0
_VAGUE = 30.0  # the prior scale of c and g, in amplitudes
_REACH = 5.0  # a run that is further away says next to nothing
_CLIFF = 20.0  # amplitudes below the best run; a quadratic falls by 12.5 within reach
_ROUNDING = 1e-7  # the least variance, in squared amplitudes, that keeps the equations solvable


upper_half = cache(xp.triu_indices)
"""Return the rows and the columns of the entries on and above the diagonal of a p × p matrix."""


def on_diagonal(p: int) -> Array:
    """Mark the entries of `upper_half` that lie on the diagonal."""
    return xp.equal(*upper_half(p))


def _terms(z: Array) -> Array:
    """Return the design matrix of the quadratic, whose coefficients are c, g and H's upper half."""
    rows, columns = upper_half(z.shape[1])
    products = z[:, rows] * z[:, columns] * xp.where(rows == columns, -0.5, -1.0)
    return xp.concat([xp.ones((z.shape[0], 1)), z, products], axis=1)


class Prior(NamedTuple):
    """The Gaussian process prior says what is believed of the surface before any run."""

    p: int
    """This is the number of parameters."""
    amplitude: float
    """The surface changes by about this much over a unit of z. It is about 1 near the top."""
    bend: float
    """This is κ, the size of the third derivatives in amplitudes."""
    margin: float = 1.0
    """The prior scale of the higher terms is widened by this factor."""

    @property
    def variances(self) -> Array:
        """These are the prior variances of the quadratic's coefficients."""
        vague = xp.full((self.p + 1,), _VAGUE**2)
        own = xp.where(on_diagonal(self.p), 4.0, 1.0)
        return self.amplitude**2 * xp.concat([vague, own])

    def covariance(self, a: Array, b: Array) -> Array:
        """Return the prior covariance of the surface at each point of a with each point of b."""
        products = a @ b.T
        scaled = self.bend**2 * products
        higher = products * products * products * (1 / 36 + scaled * (1 / 144 + scaled / 900))
        size = self.amplitude * self.margin * self.bend
        return (_terms(a) * self.variances) @ _terms(b).T + size**2 * higher

    def remainder(self, z: Array) -> Array:
        """Return the variance of the terms past the fifth order, which count as noise."""
        sixth = (self.margin * self.bend**4 / 90) ** 2 * xp.sum(z * z, axis=1) ** 6
        return self.amplitude**2 * (sixth + _ROUNDING)


class Surface:
    """The posterior law of the log-likelihood, given runs at the points z and a guess at H.

    Attributes
    ----------
    prior : Prior
        The prior whose κ suits the runs best.
    level, level_variance : float
        The posterior mean and variance of c, the log-likelihood at the centre.
    gradient, gradient_covariance : array
        The posterior mean and covariance of g.
    curvature : array
        The posterior mean of H, which is minus the Hessian.
    curvatures, axes, doubts : array
        H's eigenvalues in rising order, its eigenvectors as columns, and the standard error of the
        curvature along each of them.
    """

    def __init__(self, z: Array, values: Array, variances: Array, guess: Array) -> None:
        p, radii = z.shape[1], xp.linalg.vector_norm(z, axis=1)
        z, values, variances, radii = (x[radii <= _REACH] for x in (z, values, variances, radii))
        level = float(values[xp.argmin(radii)])
        amplitude = _amplitude(radii, values - level, variances)
        values, variances = _without_cliffs(values, variances, _CLIFF * amplitude)
        self._expected = xp.concat([xp.asarray([level]), xp.zeros(p), guess[upper_half(p)]])
        gaps = values - _terms(z) @ self._expected

        def whitened(prior: Prior, noise: Array) -> tuple[float, Array]:
            """Return minus the log marginal likelihood, and the inverse Cholesky factor."""
            whole = prior.covariance(z, z) + xp.eye(z.shape[0]) * (noise + prior.remainder(z))
            root = xp.linalg.cholesky(whole)
            whitener = triangular_inverse(root)
            misfit = xp.sum((whitener @ gaps) ** 2) / 2 + xp.sum(xp.log(xp.linalg.diagonal(root)))
            return float(misfit), whitener

        priors = [Prior(p, amplitude, bend) for bend in _BENDS]
        tried = [whitened(prior, variances) for prior in priors]
        # Few runs cannot tell one κ from the next, so take the largest that is nearly as likely.
        least = min(misfit for misfit, _ in tried)
        chosen = max(i for i, (misfit, _) in enumerate(tried) if misfit <= least + 0.5)
        whitener = tried[chosen][1]
        # Each run is predicted from the others. Misses that are too large mean low variances.
        misses = (whitener.T @ (whitener @ gaps)) ** 2 / xp.sum(whitener * whitener, axis=0)
        excess = float(xp.mean(misses))
        excess = excess if excess > 1 + math.sqrt(2 / z.shape[0]) else 1.0
        self.prior, self._z = priors[chosen]._replace(margin=_MARGIN), z
        self._whitener = whitened(self.prior, excess * variances)[1]
        self._white_gaps = self._whitener @ gaps
        self._shared = self._whitener @ (_terms(z) * self.prior.variances)
        means = self._expected + self._shared.T @ self._white_gaps
        covariance = xp.diag(self.prior.variances) - self._shared.T @ self._shared

        g, h = slice(1, p + 1), slice(p + 1, None)
        self.level, self.level_variance = float(means[0]), abs(covariance[0, 0])
        self.gradient, self.gradient_covariance = means[g], covariance[g, g]
        self.curvature, self._curvature_covariance = xp.zeros((p, p)), covariance[h, h]
        self.curvature[upper_half(p)] = self.curvature.T[upper_half(p)] = means[h]
        self.curvatures, self.axes = xp.linalg.eigh(self.curvature)
        self.doubts = self.curvature_errors(self.axes.T)

    def curvature_errors(self, directions: Array) -> Array:
        """Return the standard error of vᵀ H v, for each row v."""
        terms = 2 * _terms(directions)[:, self.prior.p + 1 :]
        return xp.sqrt(xp.abs(xp.sum((terms @ self._curvature_covariance) * terms, axis=1)))

    def mean(self, z: Array) -> Array:
        """Return the posterior mean of the log-likelihood at each point, with the higher terms."""
        weights = self._whitener.T @ self._white_gaps
        return _terms(z) @ self._expected + self.prior.covariance(z, self._z) @ weights

    def joint(self, z: Array) -> tuple[Array, Array]:
        """Return the covariances of the surface at z with the coefficients, and with itself."""
        seen = self._whitener @ self.prior.covariance(self._z, z)
        across = (_terms(z) * self.prior.variances).T - self._shared.T @ seen
        return across, self.prior.covariance(z, z) - seen.T @ seen


def _amplitude(radii: Array, gaps: Array, variances: Array) -> float:
    """Return the median change in the runs over half their squared distance, less their noise."""
    # Nearer runs show mostly noise, and further ones the higher terms.
    ring = (radii > 0.3) & (radii < 3)
    noise = 2 * xp.sqrt(variances + variances[xp.argmin(radii)])
    changes = xp.sort((xp.abs(gaps) - noise)[ring] / (radii[ring] ** 2 / 2))
    return max(1.0, float(changes[changes.shape[0] // 2])) if changes.shape[0] else 1.0


def _without_cliffs(values: Array, variances: Array, depth: float) -> tuple[Array, Array]:
    """Raise and doubt the runs that lie far below the rest. They still show a steep side."""
    beyond = HOST.at_least(xp.max(values) - values - depth, 0.0)
    kept = depth * xp.log1p(beyond / depth)
    return values + beyond - kept, xp.minimum(variances, depth**2) + (kept / 3) ** 2
