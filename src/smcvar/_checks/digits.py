"""Check that float32 has enough digits for the state and for the observation's log-density."""

from .._backend import Array, Backend
from .._filtering.weights import Cloud, centre
from .._inputs import states
from .density import PROBES

# Log-weights that are rounded to 1 / 64 come from terms above 10⁵. Their constant part is then off
# by about 0.01 a step, which over a hundred steps rivals the Monte Carlo error.
_COARSE = 64
_NEGLIGIBLE_LOG_WEIGHT = -30.0  # below this, normalising has rounded it too


def state_is_coarse(backend: Backend, cloud: Cloud) -> Array:
    """Say whether a component varies, but has a standard error below the spacing of its floats."""
    xp, (x, weights) = backend.xp, cloud
    rows = states.real_rows(backend, x)
    if rows is None:
        return backend.scalar(False)
    mean, centred = centre(backend, rows, weights.value)
    variance = backend.tuned.dot(centred * centred, weights.value) / weights.value.shape[0]
    return xp.any((variance > 0) & (xp.sqrt(variance) < backend.eps / 2 * xp.abs(mean)))


def density_is_coarse(backend: Backend, cloud: Cloud, prior: Array) -> Array:
    """Say whether the log-densities lie on a coarse binary grid, though the states do not.

    A difference of large floats is a multiple of their spacing. A density that has just two
    levels, or a state in whole numbers, may be such a multiple by right.
    """
    xp, chosen = backend.xp, states.probes(prior.shape[0], PROBES)
    logs = cloud.weights.log[chosen]
    counted = logs > _NEGLIGIBLE_LOG_WEIGHT
    fit = xp.where(counted, logs - prior[chosen], -xp.inf)
    fit = xp.where(counted, fit - xp.max(fit), 0.0)

    between = xp.any((fit < -0.5 / _COARSE) & (fit > xp.min(fit) + 0.5 / _COARSE))
    x = states.real_rows(backend, states.gather(backend, cloud.particles, chosen))
    if x is None:
        return backend.scalar(False)
    fractional = xp.all(xp.any(x * _COARSE != xp.round(x * _COARSE), axis=1))
    # The slack is ten times what normalising the weights can have moved them by.
    return xp.all(xp.abs(fit * _COARSE - xp.round(fit * _COARSE)) < 0.003) & between & fractional
