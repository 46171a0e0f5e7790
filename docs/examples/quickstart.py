"""The volatility of the S&P 500, with the Monte Carlo error of the filter from one run."""

import numpy as np
from arch.data import sp500

import smcvar

returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()  # 5,030 days, in percent

model = smcvar.models.StochasticVolatility(phi=0.984, beta=0.9, sigma=0.19)
result = smcvar.particle_filter(
    model, returns, 20_000, function=lambda x: model.beta * np.exp(x / 2), rng=0
)

value, error = result.log_likelihood.value[-1], result.log_likelihood.std_error[-1]
print(f"log-likelihood: {value:.2f} ± {error:.2f}")
print("The ± and the band in quickstart.png are simulation error, not posterior uncertainty.")

figure = smcvar.plot.estimate(result.filtered, label="filter mean").figure
whole = figure.axes[0]
whole.set(ylabel="daily volatility, %", ylim=(0, 6.5))
whole.set_title("The band is simulation error, not uncertainty about the volatility")
whole.legend(loc="upper left")

# The band is thinner than the line, so enlarge the days after a surprise.
corner = whole.inset_axes((0.63, 0.58, 0.35, 0.38))
smcvar.plot.estimate(result.filtered, ax=corner)
corner.set(xlim=(np.datetime64("2007-02-26"), np.datetime64("2007-03-10")), ylim=(0.85, 1.25))
corner.get_legend().remove()
figure.savefig("quickstart.png", dpi=110)
