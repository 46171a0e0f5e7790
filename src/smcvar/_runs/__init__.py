"""This package runs our own filter loop: whole series, streams, smoothers, simulation, reruns."""
