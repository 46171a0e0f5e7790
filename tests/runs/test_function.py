"""A test function may ask for the step's number, inputs, observation and generator."""

import numpy as np
import pytest
from support import SCALAR, close, data, op_by_op, same_estimate, within_bars

import smcvar

Y, U = data(SCALAR, 12), np.arange(12.0) ** 2
KALMAN = smcvar.exact.kalman(SCALAR, Y)
SHIFT = np.arange(12) + U - 3 * Y


def everything(x, t, u, *, y, rng):
    return x + t + u - 3 * y + rng.normal(x.shape)


def test_a_filter(lib):
    y, u = lib.array(Y), lib.array(U)
    found = smcvar.particle_filter(SCALAR, y, 3000, function=everything, inputs=u, rng=0)
    within_bars(found.filtered, KALMAN.filtered_mean + SHIFT)


@op_by_op
def test_a_stream_gives_the_same_and_the_particles_are_untouched(lib):
    y, u = lib.array(Y), lib.array(U)
    whole = smcvar.particle_filter(SCALAR, y, 3000, function=everything, inputs=u, rng=0)
    close(whole.ess, smcvar.particle_filter(SCALAR, y, 3000, rng=0).ess, 1e-12)
    stream = smcvar.ParticleFilter(SCALAR, 3000, function=everything, rng=0)
    for t in range(12):
        same_estimate(stream.step(y[t], inputs=u[t]).filtered, whole.filtered[t], 1e-8)


@op_by_op
@pytest.mark.parametrize("options", [{}, {"resampling": "systematic"}])
def test_the_smoothers(lib, options):
    y, options = lib.array(Y), options | {"inputs": lib.array(U), "rng": 0}
    truth = KALMAN.smoothed_mean + SHIFT
    within_bars(smcvar.smooth(SCALAR, y, 2000, function=everything, **options), truth)
    online = smcvar.smooth_online(SCALAR, y, 2000, smcvar.Marginal(9, everything), **options)
    within_bars(online[-1], truth[9])


def test_quantiles_of_draws_that_are_mostly_alike():
    band = smcvar.Quantiles([0.5], lambda x, rng: rng.poisson(1e-5 * np.exp(2 * x)))
    for seed in range(10):
        found = smcvar.particle_filter(SCALAR, Y[:2], 1000, function=band, rng=seed)
        assert not found.filtered.value.any()


def test_parameters_with_defaults_are_left_alone():
    found = smcvar.particle_filter(SCALAR, Y, 2000, function=lambda t, y=5, u=1: t + y + u, rng=0)
    within_bars(found.filtered, KALMAN.filtered_mean + 6)


def test_inputs_are_demanded():
    with pytest.raises(TypeError, match="function has a parameter u, so it needs inputs="):
        smcvar.smooth(SCALAR, Y, 500, function=everything)
