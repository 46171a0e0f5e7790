"""Chooses the number of particles, and a model's parameters, from runs of the filter.

`fit` gets its log-likelihoods from filters in lockstep (`runner`). All the rest is small linear
algebra on the host: map the parameters to the real line (`coordinates`), find their scales
(`scouting`), choose points (`design`), regress the runs on them (`surface`), move uphill
(`search`), decide when to end (`stopping`), and say what went wrong (`diagnosis`). A `profile`
repeats the search with one parameter held.
"""
