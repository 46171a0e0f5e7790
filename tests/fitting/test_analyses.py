"""Vectors, scales, profiles and AIC, against exact likelihoods."""

import copy
import math
import pickle

import analyses
import numpy as np
import pytest
from support import Walk, host, op_by_op, same_place, within_bars

import smcvar
from smcvar import ReliabilityWarning
from smcvar.models import LinearGaussian

Y = np.array([0.9, 1.6, 0.4, 1.3, 2.4, 1.1])
U = np.column_stack([np.ones(6), np.linspace(-1, 1, 6)])


class Line(Walk):
    """Independent observations of N(u · b, 2)."""

    log_transition = None

    def __init__(self, b):
        self.b = b

    def sample_transition(self, rng, t, x_prev):
        return rng.normal(x_prev.shape)

    def log_observation(self, t, x, y, u):
        return super().log_observation(t, x, y - self.b @ u)


BEST, COVARIANCE = np.linalg.lstsq(U, Y, rcond=None)[0], 2 * np.linalg.inv(U.T @ U)


@op_by_op
def test_an_array_on_every_library(lib):
    y = lib.array(Y)
    fit = smcvar.fit(Line, y, {"b": np.zeros(2)}, inputs=U, rng=0)
    assert fit.converged
    for x in fit.parameters["b"], fit.std_errors["b"], fit.model.b, fit.interval()["b"][0]:
        assert same_place(x, y)
    assert np.all(abs(host(fit.parameters["b"]) - BEST) < 4 * host(fit.monte_carlo_errors["b"]))
    np.testing.assert_allclose(host(fit.std_errors["b"]) ** 2, np.diag(COVARIANCE), 0.5)
    assert "b[1]" in repr(fit)


@pytest.fixture(scope="module")
def line():
    return smcvar.fit(Line, Y, {"b": [0, 0]}, inputs=U, rng=0)


def test_a_matrix_with_one_pair_of_bounds():
    seen = []  # an assertion in make_model would be taken for a refusal

    def make_model(m):
        seen.append(m)
        return Line(m[..., 0, :])

    fit = smcvar.fit(make_model, Y, {"m": [[0.0, 0.0]]}, bounds={"m": (-0.5, 2.5)}, inputs=U, rng=0)
    entries = np.concatenate([np.reshape(m, (-1, 2)) for m in seen if m.shape == (1, 2)])
    assert np.all((entries > -0.5) & (entries < 2.5))
    assert list(fit._axes) == ["m[0, 0]", "m[0, 1]"]
    assert fit.parameters["m"].shape == (1, 2)


def test_the_aic(line):
    top = -np.sum((Y - U @ BEST) ** 2) / 4 - 3 * math.log(4 * math.pi)
    within_bars(line.aic, 4 - 2 * top)
    assert line.aic.std_error == 2 * line.log_likelihood.std_error
    assert float(line.aic) == 4 - 2 * float(line.log_likelihood)
    series = smcvar.particle_filter(LinearGaussian(), [0.1], 500, rng=0).log_likelihood
    with pytest.raises(TypeError, match="Only a scalar"):
        float(series)


@pytest.mark.study
def test_eight_numbers():
    problem, estimate, errors = analyses.regression(8, 60)
    fit = problem.fit({"b": np.zeros(6), "phi": 0.3, "sigma": 1.5}, 0)
    assert fit.converged
    found = np.array([x.estimate for x in fit._axes.values()])
    assert np.max(abs(found - estimate) / errors) < 0.35


@pytest.mark.parametrize("name", list(analyses.SCALES)[1:])
@pytest.mark.slow
def test_any_scale(name):
    converged, gap, *_ = analyses.any_scale(name, 0)
    assert converged
    assert gap < 0.35


@pytest.mark.parametrize(
    ("unit", "origin", "bounds"),
    [(1e-9, 0, None), (1e9, 0, None), (1, 5e6, None), (1, 0, (-1e6, 1e6))],
)
def test_units_and_origin_change_nothing_else(unit, origin, bounds):
    def make_model(mean):
        return Line(np.array([(float(mean) - origin) / unit, 0]))

    fit = smcvar.fit(make_model, Y, {"mean": origin}, bounds={"mean": bounds}, inputs=U, rng=0)
    assert fit.converged
    assert (
        abs(fit.parameters["mean"] - origin - unit * Y.mean()) < 4 * fit.monte_carlo_errors["mean"]
    )
    assert fit.std_errors["mean"] == pytest.approx(unit / 3**0.5, rel=0.3)


def change_point(when):
    def log_observation(t, x, y):
        return Walk().log_observation(t, x / 3, y - 3 * (t >= when))

    return Walk(log_observation=log_observation, log_transition=None)


def test_a_staircase_is_named_and_can_be_profiled():
    y = np.repeat([0.0, 3.0], 10)
    with pytest.warns(ReliabilityWarning, match=r"staircase in 'when'.*profile.*posterior"):
        fit = smcvar.fit(change_point, y, {"when": 7.0}, n_particles=100, rng=0)
    found = fit.profile("when", values=np.arange(7, 14), rng=0)
    assert found.values.tolist() == list(range(7, 14))
    assert 9 < found.interval[0] < 10 < found.interval[1] < 11


@pytest.mark.study
def test_on_a_ridge_the_others_keep_their_errors_and_one_end_is_open():
    problem, start, name, (low, high) = analyses.profiled("a ridge without a top")
    words = r"along 'rate' up and 'volatility' up, .*fit.profile\('rate'\)"
    with pytest.warns(ReliabilityWarning, match=words) as told:
        fit = problem.fit(start, 0)
    assert "bounds" not in str(told[0].message)
    assert math.isnan(fit.std_errors["rate"])
    assert math.isnan(fit.std_errors["volatility"])
    whole = np.var(problem.y - fit.parameters["b"] * problem.u)
    assert fit.std_errors["b"] == pytest.approx(math.sqrt(whole / (problem.u @ problem.u)), rel=0.3)
    found = fit.profile(name, rng=0)
    assert found.interval[1] == high == math.inf
    assert found.interval[0] == pytest.approx(low, rel=0.15)


@pytest.mark.parametrize("name", ["a skewed scale", "a coefficient"])
@pytest.mark.study
def test_a_profiles_ends(name):
    *ends, runs = analyses.one_profile(name, 0)
    exact = analyses.profiled(name)[3]
    assert np.all(abs(ends - exact) < 0.08 * np.ptp(exact))
    assert runs <= 500


def test_the_profile_of_an_entry(line):
    found = line.profile("b[1]", 0.8, rng=0)
    half = 1.281552 * math.sqrt(COVARIANCE[1, 1])
    np.testing.assert_allclose(found.interval, BEST[1] + [-half, half], atol=0.16 * half)
    assert found.parameters["b"][:, 1].tolist() == found.values.tolist()
    np.testing.assert_allclose(found.parameters["b"][:, 0], BEST[0], atol=0.3)
    exact = -np.sum((Y - found.parameters["b"] @ U.T) ** 2, axis=1) / 4 - 3 * math.log(4 * math.pi)
    assert np.all(abs(found.log_likelihood.value - exact) < 4 * found.log_likelihood.std_error)
    assert found.log_likelihood.reliable.all()
    pytest.importorskip("pandas")
    assert found.to_frame().index.name == "b[1]"
    assert "b[0]" in found.to_frame()
    assert "80% interval" in repr(found)


def test_a_profile_says_if_the_fit_was_not_at_the_top():
    with pytest.warns(ReliabilityWarning, match="budget"):
        fit = smcvar.fit(Line, Y, {"b": [-1.0, 0]}, inputs=U, max_runs=3, rng=0)
    with pytest.warns(ReliabilityWarning, match="was not at the top"):
        low, high = fit.profile("b[0]", rng=0).interval
    assert (low + high) / 2 == pytest.approx(BEST[0], abs=0.15)


def test_a_fit_pickles_even_if_its_make_model_does_not(line):
    wanted = line.profile("b[0]", values=[1.0], rng=0).log_likelihood.value
    twin = pickle.loads(pickle.dumps(line))
    assert twin.profile("b[0]", values=[1.0], rng=0).log_likelihood.value == wanted
    fit = smcvar.fit(lambda b: Line(b), Y, {"b": [0, 0]}, inputs=U, rng=0)
    assert copy.deepcopy(fit).profile("b[0]", values=[1.0], rng=0).values == 1
    with pytest.raises(ValueError, match="before pickling"):
        pickle.loads(pickle.dumps(fit)).profile("b[0]")


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("b",), {}, r"Use one of \['b\[0\]', 'b\[1\]'\]"),
        (("b[0]", 95), {}, "level must be"),
        (("b[0]",), {"values": [math.nan]}, "finite"),
    ],
)
def test_refusals(line, arguments, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        line.profile(*arguments, **options)
