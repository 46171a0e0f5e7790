"""Error bars for the `particles` package, at its default settings. The added lines are marked."""

import numpy as np
import particles
from particles import kalman, state_space_models

import smcvar

data = np.sin(np.arange(50) / 5)
model = kalman.LinearGauss(rho=0.9, sigmaX=1.0, sigmaY=1.0, sigma0=1.0)
smc = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=data), N=2000)

tracker = smcvar.Tracker(resampling=smc.resampling)  # added
for _ in smc:
    tracker.update(smc.X, smc.wgts.lw, smc.A if smc.rs_flag else None)  # added

estimate = tracker.estimate()  # added
print(estimate)
print(f"log-likelihood: {smc.logLt:.2f} ± {tracker.log_likelihood_variance() ** 0.5:.2f}")
