"""Our own loop: whole series, streams, smoothers, simulation and reruns."""
