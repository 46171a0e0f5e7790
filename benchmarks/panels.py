"""`log_likelihood`, and `fit` on a panel, against Kalman filters."""

import argparse
import math
import time

import numpy as np
from harness import table, workers
from scipy import optimize

import smcvar


class Level:
    """An autoregression that is seen through noise, about a level that a covariate sets."""

    def __init__(self, phi, sigma, slope):
        self.phi, self.sigma, self.slope = phi, sigma, slope

    def sample_initial(self, rng, n):
        return rng.normal(n)

    def sample_transition(self, rng, t, x_prev):
        return self.phi * x_prev + self.sigma * rng.normal(x_prev.shape)

    def sample_observation(self, rng, t, x, u):
        return x + self.slope * u + rng.normal(x.shape)

    def log_observation(self, t, x, y, u):
        return -((y - x - self.slope * u) ** 2 + math.log(2 * math.pi)) / 2

    def exact(self, ys, us):
        """The Kalman filter's log-likelihood of the rows of ys, which end in NaN if short."""
        mean, variance, total = np.zeros(len(ys)), 1.0, 0.0
        for gap in (ys - self.slope * us).T:
            gap, whole = gap - mean, variance + 1
            total -= np.nansum(gap**2 / whole + math.log(2 * math.pi * whole)) / 2
            mean = self.phi * (mean + variance / whole * gap)
            variance = self.phi**2 * variance / whole + self.sigma**2
        return total


TRUTH = {"phi": 0.7, "sigma": 0.6, "slope": 0.5}
BOUNDS = {"phi": (-1, 1), "sigma": (0, None)}


def record(units, least, most, seed):
    """A panel, and its observations and inputs as tables."""
    rng = np.random.default_rng(seed)
    us, lengths = rng.normal(size=(units, most)), rng.integers(least, most + 1, units)
    ys, inputs = np.full(us.shape, np.nan), [u[:k] for u, k in zip(us, lengths, strict=True)]
    for y, u in zip(ys, inputs, strict=True):
        y[: len(u)] = smcvar.simulate(Level(**TRUTH), len(u), inputs=u, rng=rng)[1]
    return smcvar.Panel([y[:k] for y, k in zip(ys, lengths, strict=True)], inputs), ys, us


def calibration_row(case):
    """Each of the records is filtered many times."""
    name, shape, n, records, runs = case
    scores, reliable, missed = [], [], []
    for seed in range(records):
        panel, ys, us = record(*shape, seed)
        found = smcvar.log_likelihood(Level, panel, [TRUTH] * runs, n, rng=seed)
        truth, (low, high) = Level(**TRUTH).exact(ys, us), found.interval()
        scores += list((found.value - truth) / found.std_error)
        reliable += list(found.reliable)
        missed += list(((truth < low) | (high < truth))[found.reliable])
    size = np.sqrt(np.nanmean(np.square(scores)))
    return name, f"{n:,}", f"{size:.2f}", f"{np.mean(reliable):.0%}", f"{np.mean(missed):.1%}"


CASES = [
    ("one series of 20 steps", (1, 20, 20), 500, 40, 50),
    ("one series of 200 steps", (1, 200, 200), 500, 40, 25),
    ("50 units of 10 to 40 steps", (50, 10, 40), 2000, 20, 10),
    ("500 units of 2 to 6 steps", (500, 2, 6), 2000, 20, 10),
]


def fit_row(seed):
    panel, ys, us = record(500, 2, 6, seed)

    def loss(x):
        return -Level(*x).exact(ys, us)

    top = optimize.minimize(loss, list(TRUTH.values()), method="Nelder-Mead", tol=1e-7).x
    steps = 1e-3 * np.eye(3)
    curvature = [
        [
            loss(top + a + b) - loss(top + a - b) - loss(top - a + b) + loss(top - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.divide(curvature, 4e-6))))
    began, start = time.perf_counter(), {"phi": 0.3, "sigma": 1.5, "slope": 0.0}
    fit = smcvar.fit(Level, panel, start, bounds=BOUNDS, rng=seed)
    distance = np.max(abs(list(fit.parameters.values()) - top) / errors)
    took = time.perf_counter() - began
    return seed, fit.converged, f"{distance:.2f}", fit.n_runs, f"{fit._n:,}", f"{took:.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=4)
    with workers() as pool:
        header = ["data", "N", "errors over reported errors", "reliable", "misses if reliable"]
        table(header, pool.map(calibration_row, CASES))
        header = ["record", "converged", "standard errors off", "runs", "last N", "seconds"]
        table(header, pool.map(fit_row, range(parser.parse_args().fits)))
