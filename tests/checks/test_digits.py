"""What float32 cannot hold is right, or flagged with its cure."""

import math

import numpy as np
import pytest
from scipy import stats
from support import Walk, data, feed, host, op_by_op, recorded

import smcvar
from smcvar import ReliabilityWarning
from smcvar._backend import backend_of
from smcvar.models import LinearGaussian, PoissonAutoregression

FAR = LinearGaussian(1.0, 0.1**2, 1.0, 2.0**2, 5.4e6, 4.0, 0.05)


def test_a_state_far_from_zero(lib):
    y = lib.array(data(FAR, 5), "float32")
    with pytest.warns(ReliabilityWarning, match="too few digits for the state.* float64"):
        result = smcvar.particle_filter(FAR, y, 2000, function=lambda x: x - 5.4e6, rng=0)
    assert not host(result.filtered.reliable).any()
    assert not host(result.log_likelihood.reliable).any()
    assert host(
        smcvar.particle_filter(FAR, lib.array(data(FAR, 5)), 2000, rng=0).filtered.reliable
    ).all()


@op_by_op
def test_the_same_in_a_tracker(lib):
    steps, tracker = recorded(FAR, 500, 2), smcvar.Tracker()
    with pytest.warns(ReliabilityWarning, match="rounds the value"):
        assert not host(feed(tracker, steps[:1], lib, "float32").estimate().reliable)
    with pytest.warns(ReliabilityWarning, match="too few digits for the state"):
        feed(tracker, steps[1:], lib, "float32")


@op_by_op
def test_a_users_density_that_cancels(lib):
    def log_observation(t, x, y):
        return y * (x + math.log(1e6)) - 1e6 * lib.xp.exp(x) - math.lgamma(1e6 + 1)

    model = Walk(
        sample_initial=lambda rng, n: 1e-3 * rng.normal(n),
        sample_transition=lambda rng, t, x: 0.9 * x + 5e-4 * rng.normal(x.shape),
        log_transition=None,
        log_observation=log_observation,
    )
    with pytest.warns(ReliabilityWarning, match="lost its digits"):
        found = smcvar.particle_filter(model, lib.array([1e6] * 4, "float32"), 2000, rng=0)
    assert not host(found.log_likelihood.reliable).any()


@op_by_op
def test_a_density_with_two_levels_is_left_alone(lib):
    model = Walk(log_observation=lambda t, x, y: -backend_of(x).cast(x > y))
    assert host(
        smcvar.particle_filter(model, lib.array([0] * 4, "float32"), 2000, rng=0).filtered.reliable
    ).all()


@pytest.mark.parametrize("count", [0, 1, 20, 21, 10**4, 10**6 + 700])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-8)])
def test_the_built_in_poisson_density_does_not_cancel(lib, count, dtype, tolerance):
    rate = max(1.0, float(f"{count:.0e}"))
    x = (np.linspace(-2, 2, 9) / math.sqrt(rate)).astype(dtype)
    found = PoissonAutoregression(rate=rate).log_observation(
        0, lib.array(x), lib.array(count, dtype)
    )
    wanted = stats.poisson.logpmf(count, rate * np.exp(x.astype(float)))
    np.testing.assert_allclose(host(found), wanted, atol=tolerance)
