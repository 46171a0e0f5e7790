"""Integers that do not fit the 32 bits which JAX has by default."""

import numpy as np
import pytest
from support import Walk, close

import smcvar

jax = pytest.importorskip("jax")
PEOPLE = np.array([3, 4, 5]) * 10**9
MODEL = Walk(log_observation=lambda t, x, y, u: 0 * x + u["people"] / 1e9)


@pytest.fixture(autouse=True)
def without_x64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)


def test_a_run_takes_them_as_floats():
    with pytest.warns(smcvar.ReliabilityWarning, match=r"inputs\['people'\].*32 bits"):
        found = smcvar.particle_filter(
            MODEL, jax.numpy.zeros(3), 10, inputs={"people": PEOPLE}, estimator=None
        )
    close(found.log_likelihood.value, [3, 7, 12], 1e-5)


def test_a_stream_takes_them_as_floats():
    stream, y = smcvar.ParticleFilter(MODEL, 10, estimator=None), jax.numpy.zeros(())
    stream.step(y, inputs={"people": 10**9})
    with pytest.warns(smcvar.ReliabilityWarning, match="32 bits"):
        found = stream.step(y, inputs={"people": -(3 * 10**9)})
    close(found.log_likelihood.value, -2, 1e-5)


def test_a_tracker_takes_them_as_floats():
    tracker = smcvar.Tracker()
    tracker.update(jax.numpy.arange(3.0), jax.numpy.zeros(3))
    with pytest.warns(smcvar.ReliabilityWarning) as caught:
        found = tracker.estimate(PEOPLE.tolist())
    assert any("32 bits" in str(x.message) for x in caught)
    close(found.value, 4e9, 1e-5)
