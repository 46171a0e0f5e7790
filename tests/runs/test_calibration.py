"""A slice of the calibration study that is small enough for every library."""

import pytest
from calibration import MODELS, score
from support import data, host

import smcvar


@pytest.mark.parametrize(
    ("look_ahead", "resampling", "threshold"),
    [(None, "multinomial", 0.5), (True, "systematic", 1.0)],
)
def test_reported_errors_match_observed_ones(lib, look_ahead, resampling, threshold):
    model = MODELS["scalar"]
    y = data(model, 20, seed=3)
    proposal = None if look_ahead is None else model.optimal_proposal(look_ahead=look_ahead)
    options = {"proposal": proposal, "resampling": resampling, "ess_threshold": threshold}
    runs = [smcvar.particle_filter(model, lib.array(y), 1000, rng=i, **options) for i in range(25)]
    moved = [smcvar.Estimate(*map(host, [*vars(run.filtered).values()][:4])) for run in runs]
    found = score(moved, smcvar.exact.kalman(model, y).filtered_mean)
    assert abs(found.ratio - 1) < 4 * found.ratio_error
    assert abs(found.coverage - 0.95) < 4 * found.coverage_error
