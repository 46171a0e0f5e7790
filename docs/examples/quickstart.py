"""The volatility of the S&P 500 given all the data, and its Monte Carlo error from the same run."""

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import smcvar


class Volatility:
    """Returns are normal, and the logarithm of their standard deviation is an autoregression."""

    def sample_initial(self, rng, n):
        return rng.normal(-0.2, 0.5, size=n)

    def sample_transition(self, rng, t, x_prev):
        return rng.normal(-0.2 + 0.985 * (x_prev + 0.2), 0.09)

    def log_observation(self, t, x, y):
        return smcvar.log_density.normal(y, 0, np.exp(x))


returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()  # 5,030 days, in percent
smoothed = smcvar.smooth(Volatility(), returns, rng=0)
print("log-volatility:", smoothed)
print("Each ± is simulation error: how far the number would move with another seed.")

figure, (whole, part) = plt.subplots(2, figsize=(9, 4.8), layout="constrained")
whole.plot(abs(returns), ".", color="0.75", markersize=1.5, label="size of the day's return")
whole.plot(returns.index, np.exp(smoothed.value), linewidth=1, label="smoothed volatility")
whole.set(ylabel="%", ylim=(0, 7), title="The volatility of the S&P 500")
whole.legend(loc="upper left", fontsize="small")

# The simulation's error is thinner than that line, so enlarge a few weeks.
smcvar.plot.estimate(smoothed["2005-06-20":"2005-08-05"], ax=part).set(ylabel="log-volatility")
figure.savefig("quickstart.png", dpi=100)
print("The picture is in quickstart.png.")
