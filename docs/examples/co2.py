"""Weekly CO₂ at Mauna Loa, with 59 missing weeks, checked against the Kalman filter."""

import numpy as np
from statsmodels.datasets import co2

import smcvar

series = co2.load_pandas().data["co2"]
model = smcvar.models.LinearGaussian(
    transition_covariance=0.3, observation_covariance=0.1, initial_mean=316, transition_offset=0.025
)
result = smcvar.particle_filter(model, series, 2000, proposal=model.optimal_proposal(), rng=0)
kalman = smcvar.exact.kalman(model, series)

low, high = result.filtered.interval(0.95)
coverage = np.mean((low <= kalman.filtered_mean) & (kalman.filtered_mean <= high))
print(result)
print(f"Kalman log-likelihood: {kalman.log_likelihood[-1]:.2f}")
print(f"The 95% intervals hold the exact mean at {coverage:.1%} of the weeks.")
print(result.filtered.to_frame()[series.isna()].head())
