"""A running total in float32 keeps terms that are each too small to change it."""

import numpy as np
import pytest
from support import Walk, host, tiny

import smcvar

pytestmark = tiny
TERMS = np.append(-(2.0**16), np.full(60, -0.003)).astype("float32")
SPACING = 2.0**-7  # of float32 at the first term


def check(totals):
    assert totals.dtype == np.float32
    assert abs(totals - np.cumsum(TERMS, dtype=float)).max() < 2 * SPACING


def test_the_log_likelihood_keeps_small_terms(lib):
    model = Walk(log_observation=lambda t, x, y: 0 * x + y)
    result = smcvar.particle_filter(model, lib.array(TERMS), 8, estimator=None, rng=0)
    check(host(result.log_likelihood.value))


@pytest.mark.parametrize("options", [{"rank": None}, {"draws": 1}], ids=["dense", "sampled"])
def test_a_smoothed_sum_keeps_small_terms(options):
    total = smcvar.Additive(lambda t, x_prev, x: 0 * x + TERMS[t], lambda x: 0 * x + TERMS[0])
    check(smcvar.smooth_online(Walk(), 0 * TERMS, 8, total, rng=0, **options).value)
