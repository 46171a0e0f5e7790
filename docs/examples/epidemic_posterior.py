"""The boarding school's epidemic: a posterior, a forecast band and a Bayes factor."""

import matplotlib.pyplot as plt
import numpy as np
from epidemic import IN_BED, Epidemic
from scipy import stats

import smcvar

priors = {
    "contact": stats.uniform(0, 5),
    "recovery": stats.uniform(0, 2),
    "noise": stats.expon(0, 0.3),
}
found = smcvar.posterior(Epidemic, IN_BED, priors, rng=0)
print(found)
smcvar.plot.posterior(found)[0][0].figure.savefig("posterior.png", dpi=80)


def slow_recovery(contact, noise):
    """A rival model, in which the illness lasts for three days."""
    return Epidemic(contact, 1 / 3, noise)


rival = smcvar.posterior(slow_recovery, IN_BED, {k: priors[k] for k in ("contact", "noise")}, rng=0)
log_factor = float(found.log_evidence) - float(rival.log_evidence)
error = np.hypot(found.log_evidence.std_error, rival.log_evidence.std_error)
print(f"log Bayes factor against a recovery in three days: {log_factor:.2f} ± {error:.2f}")

# A forecast from the first week carries what that week leaves unknown about the parameters.
early = smcvar.posterior(Epidemic, IN_BED[:7], priors, rng=0)
low, middle, high = np.quantile(early.paths(500, ahead=7, rng=0)["I"], [0.05, 0.5, 0.95], axis=0)

ax = plt.subplots(figsize=(6, 3.5), layout="constrained")[1]
ax.fill_between(range(14), low, high, alpha=0.3, label="90% band, from the first 7 days")
ax.plot(middle)
ax.plot(IN_BED, "k.", label="in bed")
ax.set(xlabel="day", ylabel="pupils ill")
ax.legend()
ax.figure.savefig("forecast.png", dpi=80)
