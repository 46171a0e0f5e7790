"""The exact answers against one another, and against brute force."""

import itertools

import numpy as np
import pytest
from support import CHAIN, SCALAR, VECTOR, close, data, host, same_place

from smcvar import Additive, exact


def test_the_grid_agrees_with_the_kalman_filter(lib):
    y = data(SCALAR, 6)
    y[2] = np.nan
    y, grid = lib.array(y), np.linspace(-8, 12, 100)
    kalman = exact.kalman(SCALAR, y)
    for name in ("filtered", "predicted", "smoothed"):
        found = getattr(exact, name)(SCALAR, y, grid=grid)
        close(found.value, getattr(kalman, f"{name}_mean"), 1e-8)
        assert same_place(found.asymptotic_variance, y)
    close(exact.log_likelihood(SCALAR, y, grid=grid).value, kalman.log_likelihood, 1e-8)
    total = exact.additive(SCALAR, y, Additive(lambda t, a, b: b * b, lambda x: x * x), grid=grid)
    close(total.value, host(kalman.smoothed_mean**2 + kalman.smoothed_covariance).sum(), 1e-8)


def test_the_kalman_smoother_conditions_the_joint_law(lib):
    y = data(VECTOR, 4)
    y[1, 0] = y[2] = np.nan
    powers = [np.linalg.matrix_power(VECTOR.transition_matrix, p) for p in range(4)]
    mixing = np.block([[powers[t - s] * (s <= t) for s in range(4)] for t in range(4)])
    noise = np.kron(np.eye(4), VECTOR.transition_covariance)
    noise[:2, :2] = np.eye(2)
    prior, seen = mixing @ noise @ mixing.T, ~np.isnan(y.ravel())
    marginal, observed = (prior + 2 * np.eye(8))[seen][:, seen], y.ravel()[seen]
    gain = prior[:, seen] @ np.linalg.inv(marginal)
    kalman = exact.kalman(VECTOR, lib.array(y))
    close(kalman.smoothed_mean, (gain @ observed).reshape(4, 2))
    close(host(kalman.smoothed_covariance)[1], (prior - gain @ prior[seen])[2:4, 2:4])
    square = observed @ np.linalg.solve(marginal, observed)
    close(kalman.log_likelihood[-1], -(square + np.linalg.slogdet(2 * np.pi * marginal)[1]) / 2)


@pytest.mark.parametrize("target", ["filtered", "predicted", "smoothed", "additive", "likelihood"])
def test_variances_by_the_delta_method(lib, target):
    """A chain's estimates depend only on the share of particles in state 1 at each step."""
    y = np.array([0, 1, 1, 0])
    fit, paths = CHAIN.emission[:, y].T, np.array(list(itertools.product([0, 1], repeat=4)))

    def run(errors):
        laws = []
        for t, error in enumerate(errors):
            mean = laws[-1] * fit[t - 1] @ CHAIN.transition if t else CHAIN.initial
            laws.append(mean / mean.sum() + [-error, error])
        filters = [law * g / (law @ g) for law, g in zip(laws, fit, strict=True)]
        path_law = filters[3][paths[:, 3]]
        for t in range(3):
            joint = filters[t][:, None] * CHAIN.transition
            path_law = path_law * (joint / joint.sum(axis=0))[paths[:, t], paths[:, t + 1]]
        values = {
            "filtered": filters[3][1],
            "predicted": laws[3][1],
            "smoothed": path_law @ paths[:, 1],
            "additive": path_law @ (paths[:, 1:] > paths[:, :-1]).sum(axis=1),
            "likelihood": np.log((laws * fit).sum(axis=1)).sum(),
        }
        return values[target], np.prod(laws, axis=1)

    value, noises = run(np.zeros(4))
    slopes = np.array([(run(step)[0] - run(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(4)])
    if target == "additive":
        found = exact.additive(CHAIN, lib.array(y, float), Additive(lambda t, a, b: b > a))
    else:
        function = exact.log_likelihood if target == "likelihood" else getattr(exact, target)
        found = [
            host(x)[1 if target == "smoothed" else 3] for x in function(CHAIN, lib.array(y, float))
        ]
    close(found[0], value)
    close(found[1], slopes**2 @ noises, 1e-7)
