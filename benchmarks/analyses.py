"""`fit` with many parameters and at any scale, and its profiles, against exact likelihoods.

Every model is an autoregression that is seen through noise, about a mean that is linear in the
inputs. Its observations are jointly normal, which gives the exact answers.
"""

import argparse
import itertools
import math
import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from harness import table, workers
from scipy import linalg, optimize

import smcvar
from smcvar._fitting.coordinates import checked_coordinates

POSITIVE, STABLE = (0, None), (-1, 1)


class Regression:
    """y = u · b + x + noise, where x is a stationary autoregression."""

    def __init__(self, b, phi=0.8, sigma=1.0, noise=1.0):
        self.b, self.phi, self.sigma, self.noise = b, phi, sigma, noise

    def sample_initial(self, rng, n):
        return self.sigma / np.sqrt(1 - self.phi**2) * rng.normal(n)

    def sample_transition(self, rng, t, x_prev):
        return self.phi * x_prev + self.sigma * rng.normal(x_prev.shape)

    def sample_observation(self, rng, t, x, u):
        return np.dot(self.b, u) + x + self.noise * rng.normal(x.shape)

    def log_observation(self, t, x, y, u):
        gap = (y - np.dot(self.b, u) - x) / self.noise
        return -(gap**2) / 2 - np.log(self.noise * math.sqrt(2 * math.pi))

    def exact(self, y, u):
        lags = self.sigma**2 / (1 - self.phi**2) * self.phi ** np.arange(len(y))
        root = np.linalg.cholesky(linalg.toeplitz(lags) + self.noise**2 * np.eye(len(y)))
        white = linalg.solve_triangular(root, y - np.dot(u, self.b), lower=True)
        return -(white @ white + len(y) * math.log(2 * math.pi)) / 2 - np.log(np.diag(root)).sum()


def reverting(b, rate, volatility):
    """An Ornstein–Uhlenbeck process. If it reverts fast, only volatility² / rate can be known."""
    phi = np.exp(-rate)
    return Regression(b, phi, volatility * np.sqrt((1 - phi**2) / (2 * rate)))


class Problem(NamedTuple):
    make_model: Any
    truth: dict
    bounds: dict
    y: Any
    u: Any

    @classmethod
    def simulated(cls, make_model, truth, bounds, u, seed=0):
        y = smcvar.simulate(make_model(**truth), len(u), inputs=u, rng=seed)[1]
        return cls(make_model, truth, bounds, y, u)

    def fit(self, start, seed, **options):
        options |= {"bounds": self.bounds, "inputs": self.u, "rng": seed}
        return smcvar.fit(self.make_model, self.y, start, **options)


class Exact:
    """A problem's exact maximum, standard errors and profiles."""

    def __init__(self, problem):
        self.problem = problem
        self.layout, self.coordinates, truth = checked_coordinates(problem.truth, problem.bounds)
        start = [x.position(value) for x, value in zip(self.coordinates, truth, strict=True)]
        self.top = optimize.minimize(self.loss, start, method="BFGS").x
        self.estimate = np.array(self.values(self.top))

    def values(self, point):
        return [x.value(u) for x, u in zip(self.coordinates, point, strict=True)]

    def loss(self, point):
        model = self.problem.make_model(**self.layout.named(self.values(point)))
        return -model.exact(self.problem.y, self.problem.u)

    def errors(self):
        steps, curvature = 1e-3 * np.eye(len(self.top)), np.zeros((len(self.top),) * 2)
        for i, j in itertools.combinations_with_replacement(range(len(steps)), 2):
            signs = itertools.product((1, -1), repeat=2)
            total = sum(a * b * self.loss(self.top + a * steps[i] + b * steps[j]) for a, b in signs)
            curvature[i, j] = curvature[j, i] = total / 4e-6
        slopes = [x.slope(u) for x, u in zip(self.coordinates, self.top, strict=True)]
        return slopes * np.sqrt(np.diag(np.linalg.inv(curvature)))

    def end(self, name, sign):
        """An end of the 95% profile interval."""
        j, others = self.layout.entries.index(name), None

        def excess(position):
            nonlocal others
            start = np.delete(self.top, j) if others is None else others
            best = optimize.minimize(lambda x: self.loss(np.insert(x, j, position)), start)
            others = best.x
            return best.fun - self.loss(self.top) - 1.959964**2 / 2

        for far in self.top[j] + sign * np.arange(0.25, 15, 0.25):
            if excess(far) > 0:
                return self.coordinates[j].value(optimize.brentq(excess, far - sign * 0.25, far))
        return self.coordinates[j].high if sign > 0 else self.coordinates[j].low


@cache
def regression(numbers, steps=200):
    """An intercept and correlated covariates, with the autoregression's two parameters."""
    rng = np.random.default_rng(numbers)
    u = rng.normal(size=(steps, numbers - 2)) + 0.5 * rng.normal(size=(steps, 1))
    u[:, 0] = 1
    truth = {"b": rng.normal(0, 0.5, numbers - 2), "phi": 0.8, "sigma": 0.6}
    problem = Problem.simulated(Regression, truth, {"phi": STABLE, "sigma": POSITIVE}, u)
    exact = Exact(problem)
    return problem, exact.estimate, exact.errors()


def distance(fit, estimate, errors):
    """The largest gap from the exact estimate, in statistical standard errors."""
    return np.max(abs([x.estimate for x in fit._axes.values()] - estimate) / errors)


def many_numbers(numbers, seed):
    (problem, estimate, errors), began = regression(numbers), time.process_time()
    fit = problem.fit({"b": np.zeros(numbers - 2), "phi": 0.3, "sigma": 1.5}, seed)
    return fit.converged, distance(fit, estimate, errors), fit.n_runs, time.process_time() - began


@cache
def level():
    """A mean and two scales."""
    truth, bounds = {"b": 3.0, "sigma": 0.7, "noise": 1.0}, {"sigma": POSITIVE, "noise": POSITIVE}
    problem = Problem.simulated(Regression, truth, bounds, np.ones(100))
    exact = Exact(problem)
    return problem, exact.estimate, exact.errors()


# Each has the data's unit and origin, and the start in those as a multiple of the estimate.
SCALES = {
    "a start 10⁴ times too large": (1, 0, [1e4] * 3),
    "a start 10⁴ times too small": (1, 0, [1e-4] * 3),
    "too large and too small": (1, 0, [1e4, 1e-4, 1e4]),
    "an offset of 10⁶": (1, 1e6, [0, 2, 2]),
    "units of 10⁻⁷": (1e-7, 0, [0, 2, 2]),
}


def any_scale(name, seed):
    (problem, estimate, errors), (unit, offset, factors) = level(), SCALES[name]
    shift, began = np.array([offset, 0, 0]), time.process_time()
    start = dict(zip(problem.truth, unit * estimate * factors + shift, strict=True))
    fit = problem._replace(y=unit * problem.y + offset).fit(start, seed)
    gap = distance(fit, unit * estimate + shift, unit * errors)
    return fit.converged, gap, fit.n_runs, time.process_time() - began


def fits_row(pool, function, case, seeds):
    converged, gaps, runs, times = np.array(
        list(pool.map(function, [case] * seeds, range(seeds)))
    ).T
    furthest = f"{gaps[converged > 0].max(initial=0):.2f}"
    costs = f"{np.median(runs):,.0f}", f"{np.median(times):.0f}"
    return case, f"{converged.sum():.0f} of {seeds}", furthest, *costs


@cache
def profiled(name):
    """A problem, its start, the parameter and its exact interval."""
    u = np.random.default_rng(1).normal(size=80)
    if "ridge" in name:
        truth, bounds = (
            {"b": 0.5, "rate": 3.0, "volatility": 3.0},
            {"rate": POSITIVE, "volatility": POSITIVE},
        )
        # The second record's residuals are negatively correlated, which no finite rate can match.
        problem = Problem.simulated(
            reverting, truth, bounds, u, 4 * (name == "a ridge without a top")
        )
        start, parameter = {"b": 0.0, "rate": 0.5, "volatility": 1.0}, "rate"
    else:
        truth = {"b": 0.5, "phi": 0.7, "sigma": 0.7}
        problem = Problem.simulated(Regression, truth, {"phi": STABLE, "sigma": POSITIVE}, u)
        start = {"b": 0.0, "phi": 0.3, "sigma": 1.5}
        parameter = "sigma" if name == "a skewed scale" else "b"
    exact = Exact(problem)
    return problem, start, parameter, np.array([exact.end(parameter, sign) for sign in (-1, 1)])


def one_profile(name, seed):
    problem, start, parameter, _ = profiled(name)
    found = problem.fit(start, seed).profile(parameter, rng=seed)
    return *found.interval, found._n_runs


def profile_row(pool, name, seeds):
    """The gaps are shares of the exact interval's width, or of its lower end if it is open."""
    found, exact = (
        np.array(list(pool.map(one_profile, [name] * seeds, range(seeds)))),
        profiled(name)[3],
    )
    is_open = exact[1] == math.inf
    gaps = (
        abs(found[:, :2] - exact) / np.ptp(exact)
        if not is_open
        else abs(found[:, 0] / exact[0] - 1)
    )
    sizes = f"{np.median(gaps):.1%}", f"{gaps.max():.1%}", (found[:, 1] == math.inf).sum()
    return name, f"{exact[0]:.3g} to {exact[1]:.3g}", *sizes, f"{found[:, 2].max():.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--numbers", type=int, nargs="*", default=[8, 16, 30])
    parts = ["scales", "profiles"]
    parser.add_argument("--also", nargs="*", choices=parts, default=parts)
    given, header = parser.parse_args(), ["converged", "furthest", "runs", "seconds"]
    with workers() as pool:
        rows = (fits_row(pool, many_numbers, x, given.seeds) for x in given.numbers)
        table(["numbers", *header], rows)
        if "scales" in given.also:
            table(["case", *header], (fits_row(pool, any_scale, x, given.seeds) for x in SCALES))
        if "profiles" in given.also:
            names = "a skewed scale", "a coefficient", "a ridge", "a ridge without a top"
            header = [
                "profile of",
                "exact interval",
                "median gap",
                "largest",
                "open ends",
                "most runs",
            ]
            table(header, (profile_row(pool, x, given.seeds) for x in names))
