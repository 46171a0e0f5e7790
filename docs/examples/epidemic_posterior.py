"""The boarding school's epidemic: a posterior, a forecast band and a Bayes factor."""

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
forecast = early.predict(7, rng=0)
print(forecast)
(ax,) = smcvar.plot.prediction(forecast)
ax.plot(range(7, 14), IN_BED[7:], "kx")  # what came
ax.figure.savefig("forecast.png", dpi=80)
