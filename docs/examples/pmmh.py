"""Choose N for particle marginal Metropolis–Hastings from one pilot run."""

import numpy as np

import smcvar
from smcvar.models import StochasticVolatility

returns = smcvar.simulate(StochasticVolatility(sigma=0.3), 150, rng=0)[1]
rng = np.random.default_rng(0)

# The usual advice is a log-likelihood variance of about 1 at a central parameter value.
pilot = smcvar.particle_filter(StochasticVolatility(sigma=0.3), returns, 5000, rng=rng)
n = smcvar.particles_needed(pilot.log_likelihood, variance=1.0)


def log_likelihood(sigma):
    model = StochasticVolatility(sigma=sigma)
    return smcvar.particle_filter(model, returns, n, estimator=None, rng=rng).log_likelihood.value[
        -1
    ]


check = np.var([log_likelihood(0.3) for _ in range(100)], ddof=1)
print(f"N = {n}; the variance over 100 reruns is {check:.2f}")

chain, current = [0.3], log_likelihood(0.3)
for _ in range(100):  # the prior is uniform on (0, 1)
    sigma = chain[-1] + 0.1 * rng.normal()
    proposed = log_likelihood(sigma) if 0 < sigma < 1 else -np.inf
    if np.log(rng.random()) < proposed - current:
        current = proposed
    else:
        sigma = chain[-1]
    chain.append(sigma)
print(f"sigma: mean {np.mean(chain):.2f}; {np.mean(np.diff(chain) != 0):.0%} of moves accepted")
