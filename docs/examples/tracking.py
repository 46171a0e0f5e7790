"""Track and smooth a target from its range and bearing. The state is (x, y, dx/dt, dy/dt)."""

import numpy as np

import smcvar
from smcvar import log_density


class Radar:
    motion = np.kron([[1, 1], [0, 1]], np.eye(2))
    covariance = 0.04 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    noise = np.array([1.5, 0.02])  # of the range, and of the bearing in radians

    def sample_initial(self, rng, n):
        return [100, 20, 0, 1] + [2, 2, 0.5, 0.5] * rng.normal((n, 4))

    def sample_transition(self, rng, t, x_prev):
        return rng.multivariate_normal(x_prev @ self.motion.T, self.covariance)

    def log_transition(self, t, x_prev, x):
        return log_density.multivariate_normal(x, x_prev @ self.motion.T, self.covariance)

    def seen(self, x):
        return np.stack([np.hypot(x[:, 0], x[:, 1]), np.arctan2(x[:, 1], x[:, 0])], axis=1)

    def sample_observation(self, rng, t, x):
        return self.seen(x) + self.noise * rng.normal((len(x), 2))

    def log_observation(self, t, x, y):
        return log_density.normal(y, self.seen(x), self.noise).sum(axis=1)


states, data = smcvar.simulate(Radar(), 40, rng=0)
result = smcvar.particle_filter(Radar(), data, 20_000, rng=0)
print(result)
print("true last state:", states[-1].round(2))

smoothed = smcvar.smooth(Radar(), data, 20_000, rng=0)
print("smoothed at step 20:", smoothed[20])
print("true state at step 20:", states[20].round(2))
