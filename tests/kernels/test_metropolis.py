"""Metropolis steps from the ancestor must keep the law of the backward kernel."""

import numpy as np
import pytest
from support import CHAIN, within_bars

import smcvar


@pytest.mark.parametrize("draws", [2, 3, 8])
def test_every_further_parent_is_a_draw_from_the_backward_kernel(draws):
    # A switch is a parent of low density, so a wrong rule of acceptance changes their number.
    y, switches = np.array([0.0, 0, 1, 1, 0, 0]), smcvar.Additive(lambda t, a, b: a != b)
    found = smcvar.smooth_online(CHAIN, y, 40_000, switches, draws=draws, ess_threshold=1, rng=0)
    within_bars(found[-1], smcvar.exact.additive(CHAIN, y, switches).value)
