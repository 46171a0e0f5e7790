"""Runs that choose their own N, against exact answers."""

import re

import numpy as np
import pytest
from support import SCALAR, data, host, op_by_op, tiny
from unseen import SEASONAL

import smcvar
from smcvar import ReliabilityWarning, exact
from smcvar._runs import sizing
from smcvar.models import LinearGaussian

Y = data(SCALAR, 60)
TRUTH = exact.kalman(SCALAR, Y)


def chosen(result):
    return int(re.search(r"N = ([\d,]+)", repr(result))[1].replace(",", ""))


def worst(estimate, variance):
    return np.quantile(host(estimate.std_error).T / np.sqrt(variance), 0.95)


@op_by_op
def test_the_error_of_a_filter_mean_is_the_tolerance(lib):
    found = smcvar.particle_filter(SCALAR, lib.array(Y), tolerance=0.02, rng=0)
    assert 0.7 < worst(found.filtered, TRUTH.filtered_covariance) / 0.02 < 1.2
    assert "bootstrap filter" in repr(found)
    again = smcvar.particle_filter(SCALAR, lib.array(Y), chosen(found), rng=0)
    assert np.array_equal(host(found.filtered.value), host(again.filtered.value))
    assert "N = " not in repr(again)


def test_so_is_that_of_a_quantile_a_smoothed_mean_and_a_forecast():
    band = smcvar.Quantiles([0.05, 0.5])
    found = smcvar.particle_filter(SCALAR, Y, function=band, rng=0).filtered
    assert 0.6 < worst(found[:, 0], TRUTH.filtered_covariance) / 0.05 < 1.2
    found = smcvar.smooth(SCALAR, Y, tolerance=0.03, rng=0)
    assert 0.7 < worst(found, TRUTH.smoothed_covariance) / 0.03 < 1.2
    found = smcvar.predict(SCALAR, Y, levels=[0.05], rng=0)
    assert 0.6 < worst(found.quantiles, TRUTH.predicted_covariance + 1.5) / 0.05 < 1.2
    assert chosen(found) == chosen(found.mean[3])


@pytest.mark.parametrize("points", [{}, [{}] * 30])
def test_the_error_of_a_log_likelihood_is_the_tolerance(points):
    found = smcvar.log_likelihood(lambda: SCALAR, Y, points, tolerance=0.07, guide=False, rng=0)
    assert 0.6 < np.median(found.std_error) / 0.07 < 1.2
    assert np.all(abs(found.value - TRUTH.log_likelihood[-1]) < 4 * 0.07)


def test_a_guide_is_learnt_where_it_pays_unless_it_is_ruled_out():
    y = data(SEASONAL, 60)
    truth = exact.kalman(SEASONAL, y)
    found = smcvar.smooth(SEASONAL, y, rng=0)
    assert "N = 1,000, learnt guide" in repr(found)
    assert np.all(abs(found.value - truth.smoothed_mean) < 5 * found.std_error)
    found = smcvar.log_likelihood(lambda: SEASONAL, y, {}, tolerance=0.01, rng=0)
    assert abs(found.value - truth.log_likelihood[-1]) < 1e-6
    blind = smcvar.log_likelihood(lambda: SEASONAL, y[:12], {}, guide=False, rng=0)
    assert "bootstrap filter" in repr(blind)


@tiny
def test_flags_that_more_particles_would_clear_count_as_not_there_yet():
    model = LinearGaussian(0.0, 1.0, 1.0, 1e-5)
    found = smcvar.particle_filter(model, np.zeros(10), tolerance=1.0, guide=False, rng=0)
    assert chosen(found) > 4000
    assert found.filtered.reliable.mean() > 0.7


def test_the_budget_ends_the_search_and_says_what_would_do(monkeypatch):
    monkeypatch.setattr(sizing, "_MOST_WORK", 60 * 4000)
    with pytest.warns(ReliabilityWarning, match=r"4000 particles.* n_particles=\d{5} would do"):
        found = smcvar.particle_filter(SCALAR, Y, tolerance=0.01, guide=False, rng=0)
    assert chosen(found) == 4000


def test_what_leaves_no_choice_is_refused():
    with pytest.raises(TypeError, match="not both"):
        smcvar.smooth(SCALAR, Y, 100, tolerance=0.1)
    with pytest.raises(TypeError, match="not both"):
        smcvar.log_likelihood(lambda: SCALAR, Y, {}, 100, tolerance=0.1)
    with pytest.raises(TypeError, match="Without an estimator"):
        smcvar.particle_filter(SCALAR, Y, estimator=None)
    with pytest.raises(ValueError, match="positive"):
        smcvar.predict(SCALAR, Y, tolerance=0)


def test_inside_jit_n_must_be_given(lib):
    if lib.name != "jax":
        pytest.skip("only JAX compiles")
    with pytest.raises(TypeError, match="inside jit"):
        pytest.importorskip("jax").jit(lambda y: smcvar.particle_filter(SCALAR, y, rng=0))(
            lib.array(Y)
        )
