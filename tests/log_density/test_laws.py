"""The log-densities against SciPy's, at their edges and on every library."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from support import close, data, host, same_place

import smcvar
from smcvar import log_density

INF, NAN = math.inf, math.nan
COUNTS = [-1, 0, 1, 2.5, 3, 40, 2e5, NAN]
REALS = [-INF, -1, 0, 0.3, 1, 7.5, INF, NAN]
SHAPES = [-1, 0, 0.4, 1, 30, NAN]
TRIALS = [-1, 0, 2.5, 3, 3e5]


def negative_binomial(y, mean, size):
    return np.where(mean < 0, NAN, stats.nbinom.logpmf(y, size, size / (size + mean)))


def gamma(y, shape, scale):
    found = stats.gamma.logpdf(y, shape, scale=scale)
    return np.where((y == INF) & (shape > 0) & (scale > 0), -INF, found)  # SciPy has inf − inf


LAWS = {
    "normal": (stats.norm.logpdf, REALS, [-2, 0, NAN], SHAPES),
    "lognormal": (
        lambda y, mean, sd: stats.lognorm.logpdf(y, sd, scale=np.exp(mean)),
        *(REALS, [-2, 0, NAN], SHAPES),
    ),
    "student_t": (stats.t.logpdf, REALS, [*SHAPES, INF], [0, 2], [-1, 0, 3]),
    "gamma": (gamma, REALS, SHAPES, SHAPES),
    "beta": (stats.beta.logpdf, REALS, SHAPES, SHAPES),
    "poisson": (stats.poisson.logpmf, COUNTS, [*SHAPES, 2e5]),
    "binomial": (stats.binom.logpmf, COUNTS, TRIALS, [-0.1, 0, 0.6, 1, 1.1, NAN]),
    "negative_binomial": (negative_binomial, COUNTS, [*SHAPES, 2e5], SHAPES),
    "beta_binomial": (stats.betabinom.logpmf, COUNTS, TRIALS, SHAPES, SHAPES),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-3)])
@pytest.mark.parametrize("name", LAWS)
def test_edges(lib, name, dtype, tolerance):
    peer, *axes = LAWS[name]
    every = np.array(list(itertools.product(*axes)), dtype).T
    # Where all the counts are small, a shorter formula serves.
    for arguments in every, every[:, (abs(every) < 100).all(axis=0)]:
        found = getattr(log_density, name)(*map(lib.array, arguments))
        assert same_place(found, lib.array(arguments))
        with np.errstate(all="ignore"):
            close(found, peer(*arguments.astype(float)), tolerance)


def test_limits():
    close(log_density.negative_binomial([0, 7], 3, INF), stats.poisson.logpmf([0, 7], 3))
    for y in 0, 3, 1e6:
        assert log_density.poisson(y, INF) == log_density.negative_binomial(y, INF, 2) == -INF
    assert log_density.poisson(INF, 3) == -INF


def test_numbers_lists_and_numpys_arrays_join_any_library(lib):
    mean = lib.array([[1.0], [2.0]], "float32")
    found = log_density.normal([0, 1, 2], mean, np.float64(2))
    assert same_place(found, mean)
    close(found, stats.norm.logpdf([0, 1, 2], [[1], [2]], 2), 1e-6)
    close(log_density.binomial(np.array(2), lib.array([5]), 0.5), [math.log(10 / 32)], 1e-6)


def test_multivariate_normal(lib):
    rng = np.random.default_rng(0)
    roots, (y, mean) = rng.normal(size=(5, 3, 3)), rng.normal(size=(2, 5, 3))
    covariances = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(3)
    wanted = np.array([*map(stats.multivariate_normal.logpdf, y, mean, covariances)])
    pairs = stats.multivariate_normal.logpdf(y[:, None] - mean, cov=covariances[0])
    far = (lib.array(1e4 + x) for x in (y[:, None], mean[None]))
    close(log_density.multivariate_normal(*far, lib.array(covariances[0])), pairs, 1e-9)
    close(
        log_density.multivariate_normal(lib.array(y[0]), 0, np.eye(3)),
        stats.norm.logpdf(y[0]).sum(),
    )
    covariances[1], covariances[2], covariances[3, 0, 1], wanted[1:4] = -np.eye(3), 1, 9, NAN
    close(log_density.multivariate_normal(*map(lib.array, (y, mean, covariances))), wanted)
    with pytest.raises(ValueError, match=r"but got \(2, 2\) and \{'y': \(5, 3\)"):
        log_density.multivariate_normal(lib.array(y), 0, np.eye(2))


class Portable:
    """Uses a density and most of the draws, with a parameter in each."""

    def __init__(self, rate, size):
        self.rate, self.size = rate, size

    def sample_initial(self, rng, n):
        return rng.negative_binomial(mean=20.0, dispersion=self.size, size=n)

    def sample_transition(self, rng, t, x_prev):
        out = rng.euler_multinomial(x_prev, [self.rate, 0.1 + 0 * x_prev], 0.5)
        return x_prev - out[:, 0] - out[:, 1] + rng.poisson(5.0, x_prev.shape)

    def sample_observation(self, rng, t, x):
        return rng.negative_binomial(mean=x, dispersion=self.size)

    def log_observation(self, t, x, y):
        return log_density.negative_binomial(y, x, self.size)


def test_in_lockstep(lib):
    y, calls = data(Portable(0.4, 8.0), 6), []
    points = [{"rate": 0.2 + 0.02 * k, "size": 4.0 + k} for k in range(24)]

    class Watched(Portable):
        def log_observation(self, t, x, y):
            calls.append(getattr(self.size, "shape", ()))
            return super().log_observation(t, x, y)

    found = smcvar.log_likelihood(Watched, lib.array(y), points, 400, rng=0)
    assert lib.name == "jax" or (24 * 400,) in calls
    for k in 0, 23:
        alone = smcvar.particle_filter(Portable(**points[k]), y, 20_000, rng=0).log_likelihood[-1]
        error = np.hypot(alone.std_error, host(found.std_error)[k])
        assert abs(alone.value - host(found.value)[k]) < 4 * error


def test_a_run_names_the_step_of_a_bad_parameter():
    model = Portable(0.4, 8.0)
    model.log_observation = lambda t, x, y: log_density.poisson(y, x + 1 - 1000 * (t == 2))
    with pytest.raises(ValueError, match=r"At step 2, .* a parameter is outside its range"):
        smcvar.particle_filter(model, [20, 20, 20], 500, rng=0)
