"""Influenza in a boarding school: filter, smooth and forecast an epidemic with named compartments.

The data are the pupils in bed on each day of an outbreak among 763, in 1978. They are from
"Influenza in a boarding school", British Medical Journal, 4 March 1978.
"""

from dataclasses import dataclass

import smcvar
from smcvar import log_density

PUPILS, PARTS_OF_A_DAY = 763, 6
OTHERS = 0.1  # the mean number of pupils in bed for another reason
IN_BED = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]


@dataclass
class Epidemic:
    """Pupils are susceptible (S), ill (I) or recovered. It runs on any array library."""

    contact: float = 2.0  # infections a day from one ill pupil, if all the others are susceptible
    recovery: float = 0.55  # the share of the ill who recover in a day, as a rate
    noise: float = 0.25  # of a count, relative to it, on top of Poisson's

    def sample_initial(self, rng, n):
        ill = 1 + rng.poisson(1.0, size=n)
        return {"S": PUPILS - ill, "I": ill, "infections": ill}

    def sample_transition(self, rng, t, x_prev):
        s, i, total = x_prev["S"], x_prev["I"], x_prev["infections"]
        for _ in range(PARTS_OF_A_DAY):
            caught = rng.euler_multinomial(s, [self.contact * i / PUPILS], 1 / PARTS_OF_A_DAY)[:, 0]
            cured = rng.euler_multinomial(i, [self.recovery], 1 / PARTS_OF_A_DAY)[:, 0]
            s, i, total = s - caught, i + caught - cured, total + caught
        return {"S": s, "I": i, "infections": total}

    def sample_observation(self, rng, t, x):
        return rng.negative_binomial(mean=x["I"] + OTHERS, dispersion=self.noise**-2)

    def log_observation(self, t, x, y):
        return log_density.negative_binomial(y, x["I"] + OTHERS, self.noise**-2)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    model, band = Epidemic(), smcvar.Quantiles([0.05, 0.5, 0.95])
    filtered = smcvar.particle_filter(model, IN_BED, 10_000, rng=0)
    print(filtered)

    smoothed = smcvar.smooth(model, IN_BED, 10_000, function=band, rng=0)
    print("infections by the last day:", smoothed["infections"][-1])

    print(smcvar.predict(model, IN_BED, 10_000, rng=0))  # the residuals should be standard normal
    forecast = smcvar.predict(model, IN_BED[:5], 10_000, ahead=9, rng=0).quantiles

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    titles = "Pupils ill, smoothed from all 14 days", "Pupils in bed, forecast from the first 5"
    for ax, estimate, title in zip(axes, (smoothed["I"], forecast), titles, strict=True):
        smcvar.plot.estimate(estimate, ax=ax).get_legend().remove()
        ax.plot(IN_BED, "k.", label="in bed")
        ax.set(title=title, xlabel="day")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig("epidemic.png", dpi=90)
