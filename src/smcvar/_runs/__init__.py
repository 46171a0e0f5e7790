"""Runs of our own filter loop: whole series, streams, smoothers, simulation and reruns."""
