"""Maximum likelihood from noisy runs of the filter, and the number of particles that a run needs.

`fit` is a response-surface method (Box and Wilson, 1951) in a trust region. Its `objective` comes
from filters in lockstep, and all the rest is small linear algebra on the host: map the parameters
to the real line (`coordinates`), find their scales (`scouting`), choose points (`design`), regress
the runs on them (`surface`), move uphill (`search`), decide when to end (`stopping`), and say what
went wrong (`diagnosis`). A `profile` repeats the search with one parameter held.
"""
