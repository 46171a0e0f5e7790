"""Error bars for a filter loop in plain NumPy. The added lines are marked."""

import numpy as np

import smcvar

data = np.sin(np.arange(50) / 5)
rng, n = np.random.default_rng(0), 2000


def log_transition(t, x_prev, x):
    return -((x - 0.9 * x_prev) ** 2) / 2  # a constant may be left out


tracker = smcvar.Tracker(log_transition=log_transition, rng=0)  # added
x, log_weights = rng.normal(size=n), np.zeros(n)
for t, y in enumerate(data):
    ancestors = None
    if t > 0:
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        if 1 / (weights @ weights) < n / 2:
            ancestors = rng.choice(n, n, p=weights)
            x, log_weights = x[ancestors], np.zeros(n)
        x = 0.9 * x + rng.normal(size=n)
    log_weights -= (y - x) ** 2 / 2
    tracker.update(x, log_weights, ancestors)  # added

estimate = tracker.estimate()  # added
print(estimate, "; variance of the log-likelihood:", tracker.log_likelihood_variance())
