"""`inputs=`: each method gets the row of its own step."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from support import Walk, close, host, op_by_op, same_estimate, tiny, within_bars

import smcvar
from smcvar import Additive, exact
from smcvar.models import LinearGaussian

RNG = np.random.default_rng(0)
INPUTS = {
    "dt": RNG.uniform(0.1, 2.0, 20),
    "push": 2 * RNG.normal(size=20),
    "on": RNG.random(20) < 0.7,
}


class Pushed:
    """An Ornstein–Uhlenbeck process at irregular times, with a control that can be switched off."""

    def law(self, x_prev, u):
        xp = array_namespace(x_prev)
        decay = xp.exp(-0.5 * u["dt"])
        return decay * x_prev + xp.where(u["on"], u["push"], 0 * u["push"]), 1 - decay**2

    def sample_initial(self, rng, n):
        return rng.normal(n)

    def log_initial(self, x):
        return -x * x / 2

    def sample_transition(self, rng, t, x_prev, u):
        mean, variance = self.law(x_prev, u)
        return mean + variance**0.5 * rng.normal(size=x_prev.shape)

    def log_transition(self, t, x_prev, x, u):
        mean, variance = self.law(x_prev, u)
        return -((x - mean) ** 2) / (2 * variance)

    def sample_observation(self, rng, t, x):
        return x + rng.normal(x.shape)

    def log_observation(self, t, x, y):
        return -((y - x) ** 2 + float(np.log(2 * np.pi))) / 2


def kalman(y, decays, pushes, noises):
    """Filtered and smoothed means and log-likelihoods, by conditioning the joint normal law."""
    system = np.eye(len(y)) - np.diag(decays[1:], -1)
    mean = np.linalg.solve(system, [0, *pushes[1:]])
    root = np.linalg.inv(system) * np.sqrt([1, *noises[1:]])
    prior, means, totals = root @ root.T, [], []
    for t in range(1, len(y) + 1):
        seen, miss = prior[:t, :t] + np.eye(t), (y - mean)[:t]
        means.append(mean + prior[:, :t] @ np.linalg.solve(seen, miss))
        totals.append(
            -(miss @ np.linalg.solve(seen, miss) + np.linalg.slogdet(2 * np.pi * seen)[1]) / 2
        )
    return np.diag(means), means[-1], np.array(totals)


Y = smcvar.simulate(Pushed(), 20, inputs=INPUTS, rng=0)[1]
DECAYS = np.exp(-0.5 * INPUTS["dt"])
FILTERED, SMOOTHED, TOTALS = kalman(Y, DECAYS, INPUTS["push"] * INPUTS["on"], 1 - DECAYS**2)


def test_a_run_and_a_stream_match_the_kalman_filter(lib):
    y = lib.array(Y)
    whole = smcvar.particle_filter(Pushed(), y, 2000, inputs=INPUTS, rng=0)
    within_bars(whole.filtered, FILTERED)
    within_bars(whole.log_likelihood, TOTALS)
    stream = smcvar.ParticleFilter(Pushed(), 2000, rng=0)
    for t in range(20):
        last = stream.step(y[t], inputs={name: x[t] for name, x in INPUTS.items()})
    same_estimate(last.filtered, whole.filtered[-1], 1e-8)


def test_a_run_takes_the_rows_that_a_stream_does(lib):
    rows = [{name: x[t] for name, x in INPUTS.items()} for t in range(20)]
    found = smcvar.particle_filter(Pushed(), lib.array(Y), 2000, inputs=rows, rng=0)
    within_bars(found.filtered, FILTERED)


@pytest.mark.parametrize("resampling", ["multinomial", "systematic"])  # low rank, and sampled
def test_the_smoother_matches_too(lib, resampling):
    options = {"inputs": INPUTS, "resampling": resampling, "rng": 0}
    within_bars(smcvar.smooth(Pushed(), lib.array(Y), 2000, **options), SMOOTHED)


@op_by_op
def test_a_term_gets_them(lib):
    area = Additive(lambda t, x_prev, x, u: u["dt"] * x)
    found = smcvar.smooth_online(Pushed(), lib.array(Y), 2000, area, inputs=INPUTS, rng=0)
    within_bars(found[-1], INPUTS["dt"][1:] @ SMOOTHED[1:])
    on_grid = exact.additive(
        Pushed(), lib.array(Y), area, grid=np.linspace(-14, 14, 300), inputs=INPUTS
    )
    close(on_grid.value, INPUTS["dt"][1:] @ SMOOTHED[1:], 1e-6)


@op_by_op
def test_the_linear_gaussian_model_takes_a_control(lib):
    model, pushes = LinearGaussian(0.8, 0.5, control_matrix=2.0), INPUTS["push"]
    y = smcvar.simulate(model, 20, inputs=pushes, rng=1)[1]
    wanted = kalman(y, np.full(20, 0.8), 2 * pushes, np.full(20, 0.5))
    found = exact.kalman(model, lib.array(y), inputs=pushes)
    for ours, theirs in zip(
        (found.filtered_mean, found.smoothed_mean, found.log_likelihood), wanted, strict=True
    ):
        close(ours, theirs)
    options = {
        "inputs": lib.array(pushes),
        "proposal": model.optimal_proposal(look_ahead=True),
        "rng": 0,
    }
    within_bars(smcvar.particle_filter(model, lib.array(y), 2000, **options).filtered, wanted[0])


@tiny
def test_integers_stay_integers(lib):
    table = lib.array([5.0, 7.0, 11.0])
    model = Walk(log_observation=lambda t, x, y, u: 0 * x + table[u])
    found = smcvar.particle_filter(
        model, lib.array(np.zeros(3)), 10, inputs=[2, 0, 1], estimator=None
    )
    close(host(found.log_likelihood.value), [11, 16, 23])


@pytest.mark.parametrize(
    ("model", "inputs", "error", "message"),
    [
        (
            Pushed(),
            INPUTS | {"dt": np.ones(19)},
            ValueError,
            r"inputs\['dt'\].*each of the 20 steps",
        ),
        (Pushed(), [{"dt": 1.0}] * 19 + [{"gap": 1.0}], ValueError, r"Row 19 of inputs has..'gap'"),
        (Pushed(), None, TypeError, "has a parameter u, so it needs inputs="),
        (Walk(), INPUTS, TypeError, "nothing takes them"),
        (LinearGaussian(), np.ones(20), TypeError, "nothing takes them"),
        (LinearGaussian(control_matrix=1.0), None, TypeError, "needs inputs="),
        (LinearGaussian(control_matrix=1.0), np.ones((20, 2)), ValueError, "takes 1 input"),
    ],
)
def test_refusals(model, inputs, error, message):
    with pytest.raises(error, match=message):
        smcvar.particle_filter(model, Y, 100, inputs=inputs)


def test_a_stream_matches_the_inputs_of_later_steps_by_name():
    model = smcvar.models.LinearGaussian(0.0, 1e-6, control_matrix=[[10.0, 1.0]])
    stream = smcvar.ParticleFilter(model, 500, rng=0)
    stream.step(None, inputs={"a": 0.0, "b": 0.0})
    assert stream.step(None, inputs={"b": 1.0, "a": 2.0}).filtered.value.round() == 21
