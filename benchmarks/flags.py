"""Are the flags honest? Hard cases must be right or flagged, and ordinary runs left alone."""

import argparse
import itertools
import math
from typing import NamedTuple

import numpy as np
import unseen
from calibration import MODELS
from harness import table, workers

import smcvar
from smcvar import Backward, Genealogy, exact, models
from smcvar.models import LinearGaussian


class RandomWalk:
    """x′ = 0.9 x + noise, seen through unit normal noise. Subclasses choose the first noise."""

    def sample_initial(self, rng, n):
        return rng.normal(n)

    def log_initial(self, x):
        return -(x**2) / 2

    def sample_transition(self, rng, t, x_prev):
        return 0.9 * x_prev + self.noise(rng, x_prev.shape)

    def log_transition(self, t, x_prev, x):
        return self.log_noise(x - 0.9 * x_prev)

    def sample_observation(self, rng, t, x):
        return x + rng.normal(x.shape)

    def log_observation(self, t, x, y):
        return -((y - x) ** 2 + math.log(2 * math.pi)) / 2


class Kinked(RandomWalk):
    def noise(self, rng, shape):
        return 0.3 * (rng.exponential(shape) - rng.exponential(shape))

    def log_noise(self, u):
        return -abs(u) / 0.3


class Bounded(RandomWalk):
    def noise(self, rng, shape):
        return rng.uniform(shape) - 0.5

    def log_noise(self, u):
        return np.where(abs(u) <= 0.5 + 1e-9, 0.0, -math.inf)


class HeavyTailed(RandomWalk):
    def noise(self, rng, shape):
        return 0.2 * rng.student_t(2.0, shape)

    def log_noise(self, u):
        return -1.5 * np.log1p((u / 0.2) ** 2 / 2)


class Case(NamedTuple):
    model: object
    steps: int
    n: int
    estimator: object = "auto"
    threshold: float = 0.5
    grid: object = None
    outlier: float = 0.0

    def data(self, seed):
        y = smcvar.simulate(self.model, self.steps, rng=100 + seed)[1]
        y[self.steps // 3] += self.outlier
        return y

    def truth(self, y, smoother=True):
        """Exact filter means, smoothed means and log-likelihoods."""
        if self.grid is None:
            kalman = exact.kalman(self.model, y)
            return kalman.filtered_mean, kalman.smoothed_mean, kalman.log_likelihood
        functions = exact.filtered, smoother and exact.smoothed, exact.log_likelihood
        return [f and f(self.model, y, grid=np.linspace(*self.grid)).value for f in functions]


SLOW = LinearGaussian(0.999, 0.02**2, 1.0, 1.0, 0.0, 0.2)
STATIC = LinearGaussian(1.0, 1e-8, 1.0, 1.0)
NARROW = LinearGaussian(1.0, 0.01**2, 1.0, 25.0)
USUAL = MODELS["scalar"]
HARD = {
    "slow forgetting": Case(SLOW, 400, 1000, threshold=1.0),
    "slow forgetting, `Genealogy(20)`": Case(SLOW, 400, 1000, Genealogy(20), 1.0),
    "a nearly static state": Case(STATIC, 400, 1000, threshold=1.0),
    "a nearly static state, `Backward()`": Case(STATIC, 100, 300, Backward(), 1.0),
    "a nearly static state, `Genealogy()`": Case(STATIC, 400, 1000, Genealogy(), 1.0),
    "Chan–Lai on a long series": Case(USUAL, 400, 1000, Genealogy(None), 1.0),
    "the published estimator on a long series": Case(USUAL, 400, 200, Backward("auto", False), 1.0),
    "a narrow transition, rank 32": Case(NARROW, 60, 1000, Backward(32), 1.0),
    "a narrow transition": Case(NARROW, 60, 500, Backward(), 1.0),
    "separate modes": Case(models.NonlinearGrowth(), 60, 1000, Backward(), grid=(-40, 40, 700)),
    "heavy tails": Case(HeavyTailed(), 60, 600, Backward(), grid=(-25, 25, 700)),
    "a kinked density": Case(Kinked(), 60, 600, Backward(), grid=(-7, 7, 700)),
    "a bounded density": Case(Bounded(), 60, 600, Backward(), grid=(-5, 5, 900)),
    "an outlier of 8 standard deviations": Case(USUAL, 60, 1000, outlier=12.0),
    "an outlier of 50": Case(USUAL, 60, 1000, outlier=70.0),
    "an outlier, slow forgetting": Case(LinearGaussian(0.98, 0.02), 90, 1000, outlier=15.0),
    "a swerve, 4-D": Case(MODELS["4-D"], 60, 4000, outlier=8.0),
    "20 dimensions": Case(LinearGaussian(0.8 * np.eye(20), 0.5), 30, 2000),
    "8 dimensions": Case(LinearGaussian(0.8 * np.eye(8), 0.5), 30, 2000),
}
ORDINARY = {
    "stochastic volatility": Case(models.StochasticVolatility(), 1000, 3000),
    "the same, every step": Case(models.StochasticVolatility(), 300, 3000, threshold=1.0),
    "the same, `Backward()`": Case(models.StochasticVolatility(), 1000, 3000, Backward()),
    "linear Gaussian": Case(USUAL, 300, 3000),
    "linear Gaussian, 4-D": Case(MODELS["4-D"], 300, 5000),
    "finite state": Case(MODELS["finite"], 300, 3000),
    "counts": Case(models.PoissonAutoregression(), 300, 3000),
    "nonlinear growth": Case(models.NonlinearGrowth(), 100, 10_000),
}


def shares(estimate, truth):
    """Of the steps: called reliable, outside the 95% interval, and both."""
    low, high = estimate.interval()
    outside = ~((low - 1e-9 <= truth) & (truth <= high + 1e-9))  # an exact value is still rounded
    return [x.mean() for x in (estimate.reliable, outside, estimate.reliable & outside)]


def misses(reliable, outside, both):
    """The share that misses among the steps called reliable."""
    return both / reliable if reliable else math.nan


def run(case, y, seed):
    options = {"estimator": case.estimator, "ess_threshold": case.threshold, "rng": seed}
    return smcvar.particle_filter(case.model, y, case.n, **options)


def judge(case, runs, smoother=True):
    """The mean shares for the filter mean, the log-likelihood and, if scalar, the smoother."""
    found = []
    for series in range(2):
        y = case.data(series)
        means, smoothed, log_likelihood = case.truth(y, smoother)
        for seed in range(series, runs, 2):
            result = run(case, y, seed)
            pairs = [(result.filtered, means), (result.log_likelihood, log_likelihood)]
            if smoother and means.ndim == 1 and case.steps < 100:
                options = {"rank": getattr(case.estimator, "rank", "auto"), "rng": seed}
                estimate = smcvar.smooth(
                    case.model, y, case.n, ess_threshold=case.threshold, **options
                )
                pairs.append((estimate, smoothed))
            found.append([shares(*pair) for pair in pairs])
    return np.mean(found, axis=0)


def reliable_share(case, runs):
    results = [run(case, case.data(seed), seed) for seed in range(runs)]
    return np.mean(
        [(r.filtered.reliable.mean(), r.log_likelihood.reliable.mean()) for r in results], 0
    )


def percent(share):
    return "" if math.isnan(share) else f"{share:.1%}"


def hard_row(name, runs):
    mean, *others = judge(HARD[name], runs)
    rest = [f"{percent(misses(*x))} of {x[0]:.0%}" if x[0] else "none reliable" for x in others]
    return name, HARD[name].n, *map(percent, (*mean[:2], misses(*mean))), *[*rest, "–"][:2]


def ordinary_row(name, runs):
    case = ORDINARY[name]
    return name, case.n, case.steps, *map(percent, reliable_share(case, runs))


def in_dimension(d, n, runs):
    """The shares for bootstrap filters of a linear Gaussian model, each run on its own series."""
    case, found = Case(LinearGaussian(0.8 * np.eye(d), 0.5), 30, n), []
    for seed in range(runs):
        y = case.data(seed)
        found.append(shares(run(case, y, seed).filtered, case.truth(y)[0]))
    return np.mean(found, axis=0)


def dimension_row(size, runs):
    found = in_dimension(*size, 4 * runs)
    return *size, *map(percent, (*found[:2], misses(*found)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=24)
    runs = itertools.repeat(parser.parse_args().runs)
    means = ["N", "reliable", "misses", "misses if reliable"]
    with workers() as pool:
        sizes = itertools.product((1, 4, 8, 12), (1000, 3000))
        table(["dimension", *means], pool.map(dimension_row, sizes, runs))
        table(["hard case", *means, "log-likelihood", "`smooth`"], pool.map(hard_row, HARD, runs))
        header = ["ordinary run", "N", "steps", "reliable means", "reliable log-likelihoods"]
        table(header, pool.map(ordinary_row, ORDINARY, runs))
        for header, row, cases, times in unseen.TABLES:
            rows = pool.map(row, cases, (times * x for x in runs))
            table(header, [(name, n, *map(percent, rest)) for name, n, *rest in rows])
