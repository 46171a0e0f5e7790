"""The volatility of the S&P 500: a posterior band, and its Monte Carlo error from the same run."""

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import smcvar


class Volatility:
    """The log-volatility is an autoregression. Student's law allows for a crash on a calm day."""

    def sample_initial(self, rng, n):
        return rng.normal(-0.2, 0.5, size=n)

    def sample_transition(self, rng, t, x_prev):
        return rng.normal(-0.2 + 0.99 * (x_prev + 0.2), 0.07)

    def log_observation(self, t, x, y):
        return smcvar.log_density.student_t(y, 8, 0, np.exp(x))


returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()  # 5,030 days, in percent
band = smcvar.Quantiles([0.05, 0.5, 0.95], np.exp)
# A state that changes slowly is best resampled seldom.
result = smcvar.particle_filter(
    Volatility(), returns, 20_000, function=band, ess_threshold=0.3, rng=0, progress=True
)

value, error = result.log_likelihood.value[-1], result.log_likelihood.std_error[-1]
print(f"log-likelihood: {value:.2f} ± {error:.2f}")
print("volatility on the last day, in percent:", result.filtered[-1])
print("Each ± is simulation error: how far the number would move with another seed.")

figure, (whole, part) = plt.subplots(2, figsize=(9, 4.8), layout="constrained")
smcvar.plot.estimate(result.filtered, ax=whole).legend(loc="upper left", fontsize="small")
whole.set(ylabel="daily volatility, %", ylim=(0, 7), title="The volatility of the S&P 500")

# The Monte Carlo bands are mostly thinner than the lines, so enlarge the weeks around a surprise.
weeks = result.filtered["2007-02-01":"2007-04-30"]
smcvar.plot.estimate(weeks, ax=part).get_legend().remove()
part.set(ylabel="daily volatility, %")
figure.savefig("quickstart.png", dpi=100)
print("The picture is in quickstart.png.")
