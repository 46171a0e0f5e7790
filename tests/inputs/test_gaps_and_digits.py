"""Inputs and scans that have gaps, or more digits than the run has."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from support import WALK, Walk, close, data, same_estimate, tiny, within_bars

import smcvar
from smcvar import ReliabilityWarning
from smcvar.models import LinearGaussian

Y = data(WALK, 6)
RAIN = np.array([0.0, 1.0, 0.5, np.nan, 0.0, 2.0])
STAMPS = 1.7e9 + np.array([0.0, 7, 9, 20, 31, 33])


def totals(term, y, inputs):
    """Return the running sums of term(u), which a model without noise adds to its likelihood."""
    model = Walk(log_observation=lambda t, x, y, u: 0 * x + term(u))
    return smcvar.particle_filter(model, y, 10, inputs=inputs, estimator=None).log_likelihood.value


def test_a_nan_that_fails_a_step_is_named(lib):
    model, y = LinearGaussian(0.8, control_matrix=1.0), lib.array(Y)
    with pytest.raises(ValueError, match=r"Step 3 failed, and inputs\['rain'\] has NaN in row 3"):
        smcvar.particle_filter(model, y, 100, inputs={"rain": RAIN})


@tiny
def test_a_stream_names_the_nan_and_goes_on(lib):
    model, y = LinearGaussian(0.8, control_matrix=1.0), lib.array(Y)
    stream, twin = (smcvar.ParticleFilter(model, 100, rng=0) for _ in range(2))
    for t in range(3):
        stream.step(y[t], inputs=RAIN[t])
        twin.step(y[t], inputs=RAIN[t])
    with pytest.raises(ValueError, match="inputs has NaN in row 3"):
        stream.step(y[3], inputs=RAIN[3])
    same_estimate(*(one.step(y[3], inputs=1.0).filtered for one in (stream, twin)))


def test_fit_names_a_nan_that_shows_only_after_a_gap():
    def make_model(b):
        return LinearGaussian(0.8, control_matrix=b)

    with pytest.raises(ValueError, match="inputs has NaN in row 3"):
        smcvar.fit(make_model, Y + 0 * RAIN, {"b": 1.0}, inputs=RAIN)


def test_a_nan_that_the_model_handles_is_allowed():
    close(totals(np.nan_to_num, Y, RAIN), np.nancumsum(RAIN))


def test_an_unused_first_row_is_not_blamed():
    model = Walk(log_observation=lambda t, x, y, u: x + (np.nan if t == 2 else 0))
    with pytest.raises(ValueError, match=r"^At step 2, model\.log_observation"):
        smcvar.particle_filter(model, Y, 100, inputs=[np.nan, 1, 1, 1, 1, 1])


@pytest.mark.parametrize("flags", [[True, False, None], np.ma.array([True] * 3, mask=[0, 0, 1])])
def test_a_gap_among_booleans_is_refused(lib, flags):
    with pytest.raises(ValueError, match=r"inputs\['open'\] holds booleans.* row 2"):
        totals(lambda u: 0, lib.array(Y[:3]), {"open": flags})


def test_a_gap_that_may_be_harmless_warns():
    with pytest.warns(ReliabilityWarning, match="row 0"):
        totals(lambda u: 0, Y[:3], [None, True, False])
    model = Walk(log_observation=lambda t, x, y, u: 0 * x)
    with pytest.warns(ReliabilityWarning, match=r"inputs\['open'\] is missing"):
        smcvar.ParticleFilter(model, 10, estimator=None).step(0.0, inputs={"open": None})


def test_masked_integers_are_indices_until_one_is_masked():
    table, seasons = np.array([5.0, 7.0, 11.0]), np.array([2, 0, 1])
    close(totals(table.__getitem__, Y[:3], np.ma.masked_equal(seasons, -9)), [11, 16, 23])
    with pytest.raises(IndexError, match="inputs has NaN in row 1"):
        totals(table.__getitem__, Y[:3], np.ma.masked_equal(seasons, 0))


@pytest.mark.parametrize("gap", [np.nan, [np.nan, np.nan]])
def test_nan_in_place_of_a_scan_is_a_gap(lib, gap):
    if lib.name == "jax":
        pytest.skip("JAX cannot compile scans of several lengths")
    model = Walk(log_observation=lambda t, x, y: 0 * x - 1)
    scans = [lib.array([1.0]), gap, lib.array([1.0, 2.0, 3.0]), lib.array([])]
    found = smcvar.particle_filter(model, scans, 10, estimator=None)
    close(found.log_likelihood.value, [-1, -1, -2, -3])


def test_nan_among_dicts_is_a_gap(lib):
    model = Walk(log_observation=lambda t, x, y: 0 * x + y["level"])
    y = [{"level": lib.array(1.0)}, np.nan, {"level": lib.array(2.0)}]
    close(smcvar.particle_filter(model, y, 10, estimator=None).log_likelihood.value, [1, 1, 3])


def test_time_stamps_that_float32_spoils_warn(lib):
    y = lib.array(Y, "float32")
    for stamps in STAMPS, lib.array(STAMPS), np.stack([Y, STAMPS], 1):
        with pytest.warns(ReliabilityWarning, match=r"inputs\['now'\] is rounded.*origin"):
            totals(lambda u: 0, y, {"now": stamps})
    stream = smcvar.ParticleFilter(
        Walk(log_observation=lambda t, x, y, u: 0 * x), 10, estimator=None
    )
    stream.step(y[0], inputs=1234.567)
    with pytest.warns(ReliabilityWarning, match="inputs is rounded"):
        stream.step(y[1], inputs=STAMPS[1])


def test_harmless_rounding_is_silent():
    noise = np.random.default_rng(0).normal(size=300)
    inputs = {"noise": noise, "huge": 1e30 * noise, "constant": np.full(300, STAMPS[1])}
    found = totals(lambda u: u["noise"], np.zeros(300, "float32"), inputs)
    close(found, np.cumsum(noise), 1e-4)


def test_large_integers_keep_their_digits(lib):
    def last_digit(u):
        return array_namespace(u).astype(u % 10, lib.xp.float64)

    close(totals(last_digit, lib.array(Y[:2]), [2**60, 2**60 + 1]), [6, 13])


def test_controls_meet_the_matrix_in_their_order(lib):
    model = LinearGaussian(0.8, control_matrix=[[2.0, -1.0]])
    controls = {"season": np.arange(6) % 3, "rain": np.nan_to_num(RAIN)}
    pushes = 2 * controls["season"] - controls["rain"]
    wanted = smcvar.exact.kalman(LinearGaussian(0.8, control_matrix=1.0), Y + pushes, inputs=pushes)
    y = lib.array(Y + pushes)
    whole = smcvar.particle_filter(model, y, 5000, inputs=controls, rng=0).filtered
    within_bars(whole[:, 0], wanted.filtered_mean)
    stream = smcvar.ParticleFilter(model, 5000, rng=0)
    for t in range(6):
        last = stream.step(y[t], inputs={name: x[t] for name, x in controls.items()})
    within_bars(last.filtered, wanted.filtered_mean[-1])
