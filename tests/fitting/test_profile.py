"""A profile's ends next to a bound, and the error bars of its points."""

import math

import numpy as np
import pytest
from scipy import optimize, stats
from support import near, tiny
from test_released_files import Located, Y

import smcvar
from smcvar._fitting.interval import interval
from smcvar.models import LinearGaussian

Z = stats.norm.isf(0.025)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("power", [1, 2])
def test_an_end_beside_a_shelf_is_short_and_long_alike(power, sign):
    """A parabola in a parameter or in its square has its top beyond the bound."""
    rng, gaps = np.random.default_rng(0), []
    end = math.log(math.sqrt(1 + Z * Z / 2) - 1) / power
    for _ in range(100):
        logs = np.array([-11, -9, -7, -5, -4, -3, -1.8, -0.7, 0.3, 1]) + rng.uniform(-0.5, 0.2)
        values = 1 - (1 + np.exp(logs)) ** 2 + 0.1 * rng.normal(size=10)
        ends = interval(sign * logs[::sign] / power, values[::sign], np.full(10, 0.01), Z)[1:]
        assert ends[::sign][0] is None
        gaps.append(power * (sign * ends[::sign][1] - end))
    assert 0.2 < np.mean(np.array(gaps) > 0) < 0.8
    assert np.std(gaps) < 0.08  # the noise of one value alone would give 0.04


def drifting(mean, variance):
    """A stationary autoregression about a mean."""
    return LinearGaussian(
        0.9, variance, 1.0, 1.0, mean, variance / 0.19, transition_offset=0.1 * mean
    )


@tiny
def test_another_parameter_leaves_its_bound_when_that_helps():
    y = np.random.default_rng(1).normal(size=30)

    def height(mean):
        def loss(variance):
            return -smcvar.exact.kalman(drifting(mean, variance), y).log_likelihood[-1]

        return -optimize.minimize_scalar(loss, bounds=(1e-8, 1), options={"xatol": 1e-3}).fun

    start, bounds = {"mean": 0.0, "variance": 1e-5}, {"variance": (0, None)}
    fit = smcvar.fit(drifting, y, start, bounds=bounds, n_particles=300, rng=0)
    assert fit.parameters["variance"] < 0.01
    values = y.mean() + np.array([-0.8, -0.4, 0.4, 0.8])
    found = fit.profile("mean", values=values, rng=0).log_likelihood
    assert np.all(abs(found.value - list(map(height, values))) < 0.1 + 3 * found.std_error)


def test_with_one_parameter_the_bars_are_those_of_the_mean_of_several_runs():
    values = np.linspace(0.5, 1.5, 60)
    found = smcvar.fit(Located, Y, {"mean": 0.0}, rng=0).profile("mean", values=values, rng=0)
    exact = stats.norm(values[:, None], math.sqrt(2)).logpdf(Y).sum(axis=1)
    near(((found.log_likelihood.value - exact) / found.log_likelihood.std_error) ** 2, 1)
