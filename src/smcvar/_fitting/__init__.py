"""Chooses the number of particles, and a model's parameters, from runs of the filter.

`fit` runs the filter on the user's array library (`likelihood`). All the rest is small linear
algebra on the host: map the parameters to the real line (`coordinates`), choose points (`design`),
regress the runs on them (`surface`), move uphill (`search`), and say what went wrong (`diagnosis`).
"""
