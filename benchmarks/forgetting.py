"""Parts of the state that never forget: are the intervals that are called reliable right?

Each model is a level, which forgets, plus a pattern, which does not: regression coefficients or a
season. Every record has its own data and its own seed, and a Kalman filter gives the truth.
"""

import argparse
import itertools
import math
from dataclasses import dataclass

import numpy as np
from harness import table, workers

import smcvar

MEMORY, NOISE = 0.7, 0.7  # of the level


@dataclass(frozen=True)
class Pattern:
    """y = level + pattern · u + noise. The pattern starts with a spread of 1."""

    parts: int
    jitter: float = 0.0
    period: int | None = None
    """If it is given, the parts turn in pairs, as the harmonics of a season."""

    @property
    def turn(self):
        matrix = np.eye(self.parts)
        for j in range(0, self.parts if self.period else 0, 2):
            angle = math.pi * (j + 2) / self.period
            c, s = math.cos(angle), math.sin(angle)
            matrix[j : j + 2, j : j + 2] = [[c, s], [-s, c]]
        return matrix

    def sample_initial(self, rng, n):
        return {"level": rng.normal(n), "pattern": rng.normal((n, self.parts))}

    def sample_transition(self, rng, t, x_prev):
        level, pattern = x_prev["level"], x_prev["pattern"]
        if self.period:
            pattern = pattern @ self.turn.T
        if self.jitter:
            pattern = pattern + self.jitter * rng.normal(pattern.shape)
        return {"level": MEMORY * level + NOISE * rng.normal(level.shape), "pattern": pattern}

    def sample_observation(self, rng, t, x, u):
        return x["level"] + x["pattern"] @ u + rng.normal(x["level"].shape)

    def log_observation(self, t, x, y, u):
        return -((y - x["level"] - x["pattern"] @ u) ** 2 + math.log(2 * math.pi)) / 2

    def record(self, steps, seed):
        """Observations and inputs."""
        u = np.random.default_rng(seed).normal(size=(steps, self.parts))
        if self.period:
            u = np.tile([1.0, 0.0], (steps, self.parts // 2))
        return smcvar.simulate(self, steps, inputs=u, rng=seed)[1], u

    def exact(self, ys, us):
        """Filter means, smoothed means and log-likelihoods, with the level in column 0."""
        size = 1 + self.parts
        move, noise = np.eye(size) * MEMORY, np.diag([NOISE**2] + [self.jitter**2] * self.parts)
        move[1:, 1:] = self.turn
        mean, cov, steps, terms = np.zeros(size), np.eye(size), [], []
        for y, u in zip(ys, us, strict=True):
            row = np.append(1.0, u)
            gap, variance = y - row @ mean, row @ cov @ row + 1
            terms.append(-(gap**2 / variance + math.log(2 * math.pi * variance)) / 2)
            gain = cov @ row / variance
            mean, cov = mean + gain * gap, cov - np.outer(gain, gain) * variance
            ahead = move @ cov @ move.T + noise
            steps.append((mean, np.linalg.solve(ahead, move @ cov).T))
            mean, cov = move @ mean, ahead
        smoothed = [steps[-1][0]]
        for mean, back in steps[-2::-1]:
            smoothed.append(mean + back @ (smoothed[-1] - move @ mean))
        return np.array([x[0] for x in steps]), np.array(smoothed[::-1]), np.cumsum(terms)


def judged(estimate, truth):
    """The shares of the intervals that are reliable, and that are reliable but miss."""
    low, high, reliable = (estimate._table(name) for name in ("lower", "upper", "reliable"))
    truth = np.reshape(truth, low.shape)
    return reliable.mean(), (reliable & ((truth < low) | (high < truth))).mean()


def one_record(model, steps, n, seed):
    """`judged` for the filter means, the log-likelihood and the smoothed means."""
    y, u = model.record(steps, seed)
    filtered, smoothed, total = model.exact(y, u)
    run = smcvar.particle_filter(model, y, n, inputs=u, rng=seed)
    found = run.filtered, run.log_likelihood, smcvar.smooth(model, y, n, inputs=u, rng=seed)
    return list(map(judged, found, (filtered, total, smoothed)))


def missing(records):
    """The share of the reliable intervals that miss, and its standard error between records."""
    reliable, both = np.transpose(records)
    share = both.sum() / reliable.sum()
    return share, math.sqrt(((both - share * reliable) ** 2).sum()) / reliable.sum()


def cell(records):
    reliable = np.mean(records, axis=0)[0]
    if not reliable:
        return "none reliable"
    share, error = missing(records)
    return f"{share:.1%} ± {100 * error:.1f} of {reliable:.0%}"


CASES = [
    (Pattern(1), 100, 1000),
    (Pattern(1), 600, 1000),
    (Pattern(3), 100, 2000),
    (Pattern(12), 100, 2000),
    (Pattern(1, 0.003), 300, 1000),
    (Pattern(3, 0.01), 300, 1000),
    (Pattern(1, 0.03), 300, 1000),
    (Pattern(3, 0.03), 300, 1000),
    (Pattern(12, 0.03), 100, 1000),
    (Pattern(4, period=12), 100, 2000),
    (Pattern(6, 0.01, period=12), 100, 2000),
    (Pattern(2), 20, 10_000),
]


def row(case, records):
    (model, steps, n), found = case, [one_record(*case, seed) for seed in range(records)]
    kind = "season" if model.period else "coefficients"
    cells = map(cell, np.swapaxes(found, 0, 1))
    return kind, model.parts, f"{model.jitter:.1%}", steps, n, *cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=120)
    records = itertools.repeat(parser.parse_args().records)
    header = ["pattern", "parts", "jitter", "steps", "N", "means", "log-likelihood", "`smooth`"]
    with workers() as pool:
        table(header, pool.map(row, CASES, records))
