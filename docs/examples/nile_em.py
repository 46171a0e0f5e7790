"""EM for the Nile's local-level model, with more particles whenever the update is lost in noise."""

import numpy as np
from statsmodels.datasets import nile

import smcvar

flow = nile.load_pandas().data["volume"].to_numpy()
counts = np.array([len(flow) - 1, len(flow)])


def local_level(level_variance, observation_variance):
    return smcvar.models.LinearGaussian(1, level_variance, 1, observation_variance, 1000, 200**2)


def squares(t, x_prev, x):
    return np.stack(np.broadcast_arrays((x - x_prev) ** 2, (flow[t] - x) ** 2), axis=-1)


sums = smcvar.Additive(squares, initial=lambda x: squares(0, x, x))
variances, n, rng, history = np.array([4000.0, 20000.0]), 500, np.random.default_rng(0), []
print("step      N   level variance   observation variance")
for step in range(50):
    e_step = smcvar.smooth_online(local_level(*variances), flow, n, sums, rng=rng)
    update, error = e_step.value[-1] / counts, e_step.std_error[-1] / counts
    print(f"{step:4} {n:6} {update[0]:11.0f} ± {error[0]:2.0f} {update[1]:16.0f} ± {error[1]:3.0f}")
    history.append((variances, update, error))
    if np.all(abs(update - variances) < 2 * error):  # the update is lost in the noise
        n = min(2 * n, 4000)
    variances = update
