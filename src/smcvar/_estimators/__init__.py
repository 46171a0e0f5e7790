"""Variance estimators: frozen sets of options, whose private methods are pure functions."""
