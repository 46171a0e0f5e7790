"""Which smoothed results are flagged after one step has put its weight on a few particles."""

import numpy as np
import pytest
from support import Walk, tiny

import smcvar
from smcvar import Additive, Marginal

pytestmark = tiny
N, LATE = 200, 18

# The states are independent, and an observation is the number of particles that share the weight.
MODEL = Walk(
    sample_transition=lambda rng, t, x_prev: rng.normal(x_prev.shape),
    log_transition=lambda t, x_prev, x: 0 * x_prev - x * x / 2,
    log_observation=lambda t, x, y: np.where(np.arange(len(x)) < y, 0.0, -50.0),
)
OPTIONS = {"rank": None, "ess_threshold": 1, "rng": 0}


def series(length, at, survivors):
    return np.where(np.arange(length) == at, survivors, N / 2)


def test_marginals_are_flagged_on_both_sides_of_it():
    reliable = smcvar.smooth(MODEL, series(29, 14, 2), N, **OPTIONS).reliable
    assert not reliable[11:18].any()
    assert reliable[:3].all()
    assert reliable[-3:].all()


@pytest.mark.parametrize(("survivors", "recovers"), [(2, False), (5, True)])
def test_a_sum_never_recovers_from_a_step_with_two_particles(survivors, recovers):
    late_states, y = Additive(lambda t, x_prev, x: x * (t >= LATE)), series(LATE + 2, 2, survivors)
    assert smcvar.smooth_online(MODEL, y, N, late_states, **OPTIONS).reliable[-1] == recovers
    stream = smcvar.ParticleFilter(MODEL, N, estimator=None, ess_threshold=1, rng=0)
    tracker = smcvar.SmoothingTracker(late_states, log_transition=MODEL.log_transition, rank=None)
    for one in y:
        stream.step(one)
        tracker.update(stream.particles, stream.log_weights, stream.ancestors)
    assert tracker.estimate().reliable == recovers


def test_a_marginal_that_comes_long_after_it_is_unharmed():
    found = smcvar.smooth_online(MODEL, series(LATE + 2, 2, 2), N, Marginal(LATE), **OPTIONS)
    assert found.reliable[LATE:].all()
