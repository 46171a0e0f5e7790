"""Runs many small filters at once. Points go in, and log-likelihoods with their errors come out.

Every analysis asks `Likelihoods` (`likelihoods`). It cuts the points and a panel's units (`units`)
into chunks (`plan`), each of which is a task for any executor (`chunk`). The filters of a chunk go
in lockstep, as the rows of one cloud (`filters`). Their models are called all at once or row by row
(`calls`): at once if they can be merged (`stacking`) and a trial shows that to be right (`probe`),
and on JAX through `vmap` (`compiled`).
"""
