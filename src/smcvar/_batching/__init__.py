"""Makes the Feynman–Kac models of many filters act as one, and runs those filters in lockstep.

A `Batch` (`batched`) calls one merged model if the numbers can be stacked (`stacking`) and a trial
shows that to be right (`probe`, `choice`). Otherwise it calls each filter's own, or on JAX leaves
that to `vmap` (`compiled`). The loop is in `lockstep`.
"""
