"""Fit the monthly counts of 150 simulated patients, with a treatment and a random effect."""

import numpy as np

import smcvar


class Attacks:
    """A patient's log-rate is a level of their own, plus the treatment, plus passing noise."""

    def __init__(self, level, treatment, spread):
        self.level, self.treatment, self.spread = level, treatment, spread

    def sample_initial(self, rng, n):
        return {"own": self.spread * rng.normal(n), "passing": 0.3 * rng.normal(n)}

    def sample_transition(self, rng, t, x_prev):
        passing = 0.6 * x_prev["passing"] + 0.24 * rng.normal(x_prev["passing"].shape)
        return {"own": x_prev["own"], "passing": passing}

    def rate(self, x, u):
        return np.exp(self.level + self.treatment * u["treated"] + x["own"] + x["passing"])

    def sample_observation(self, rng, t, x, u):
        return rng.poisson(self.rate(x, u))

    def log_observation(self, t, x, y, u):
        return smcvar.log_density.poisson(y, self.rate(x, u))


TRUE = {"level": 0.5, "treatment": -0.4, "spread": 0.5}
counts, inputs = [], []
for patient in range(150):
    months, treated = 2 + patient % 5, patient % 2
    rows = {"treated": [treated] * months}
    counts.append(smcvar.simulate(Attacks(**TRUE), months, inputs=rows, rng=patient)[1])
    inputs.append({"treated": treated})

panel = smcvar.Panel(counts, inputs)
start = {"level": 0.0, "treatment": 0.0, "spread": 1.0}
fit = smcvar.fit(Attacks, panel, start, bounds={"spread": (0, None)}, rng=0)
print(fit)
