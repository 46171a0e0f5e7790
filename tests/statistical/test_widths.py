"""Error bars are neither too wide nor too narrow, and the checks of that can tell."""

import numpy as np
import pytest
from scipy import stats
from support import SCALAR, VECTOR, as_wide_as_errors, data, tiny, within_bars

import smcvar
from smcvar import Additive, Quantiles, exact

pytestmark = tiny
N, LENGTH, SEEDS = 400, 6, range(80)
KERNELS = pytest.mark.parametrize("model", [SCALAR, VECTOR], ids=["low rank", "sampled"])


@pytest.mark.parametrize(("resampling", "threshold"), [("multinomial", 1), ("systematic", 0.5)])
def test_a_filters_bars_are_as_wide_as_its_errors(resampling, threshold):
    y, options = data(SCALAR, LENGTH), {"resampling": resampling, "ess_threshold": threshold}
    kalman = exact.kalman(SCALAR, y)
    runs = [smcvar.particle_filter(SCALAR, y, N, rng=seed, **options) for seed in SEEDS]
    as_wide_as_errors([run.filtered for run in runs], kalman.filtered_mean)
    as_wide_as_errors([run.log_likelihood for run in runs], kalman.log_likelihood)


def test_a_quantiles_bars_are_as_wide_as_its_errors():
    y, band = data(SCALAR, LENGTH), Quantiles([0.1, 0.5])
    kalman = exact.kalman(SCALAR, y)
    law = stats.norm(kalman.filtered_mean, np.sqrt(kalman.filtered_covariance))
    runs = [smcvar.particle_filter(SCALAR, y, N, function=band, rng=seed) for seed in SEEDS]
    for j, level in enumerate(band.levels):
        as_wide_as_errors([run.filtered[:, j] for run in runs], law.ppf(level))


@KERNELS
def test_a_smoothed_means_bars_are_as_wide_as_its_errors(model):
    y = data(model, LENGTH)
    runs = [smcvar.smooth(model, y, N, rng=seed) for seed in SEEDS]
    as_wide_as_errors(runs, exact.kalman(model, y).smoothed_mean)


@KERNELS
def test_a_smoothed_sums_bars_are_as_wide_as_its_errors(model):
    y, states = data(model, LENGTH), Additive(lambda t, x_prev, x: x, lambda x: x)
    runs = [smcvar.smooth_online(model, y, N, states, rng=seed)[-1] for seed in SEEDS]
    as_wide_as_errors(runs, exact.kalman(model, y).smoothed_mean.sum(axis=0))


def share_refused(errors, bars):
    """Of the runs, by `within_bars`."""
    refused = 0
    for one in errors:
        try:
            within_bars(smcvar.Estimate(one, bars, bars**2, bars > 0), 0 * one, correlation=0.7)
        except AssertionError:
            refused += 1
    return refused / len(errors)


def test_one_run_tells_bars_that_are_far_too_wide():
    steps, rng = np.arange(40), np.random.default_rng(0)
    bars = 1.0 + steps % 2
    errors = bars * rng.multivariate_normal(0 * bars, 0.7 ** abs(steps - steps[:, None]), 300)
    assert share_refused(errors, bars) < 0.01
    assert share_refused(errors, 4 * bars) > 0.9
    assert share_refused(errors, bars / 4) > 0.9


def test_one_run_allows_for_a_total_whose_error_comes_from_one_step():
    gains = np.append(1.0, np.full(14, 1e-4))
    errors = np.cumsum(np.random.default_rng(0).normal(0, np.sqrt(gains), (300, 15)), axis=1)
    assert share_refused(errors, np.sqrt(np.cumsum(gains))) < 0.01
