"""Points go in, and log-likelihoods with their errors come out.

`Likelihoods` cuts the points and a panel's units (`units`) into chunks (`plan`), each of which is a
task for any executor (`chunk`). An analysis asks through a `Ledger`, which keeps its `checkpoint`.
"""
