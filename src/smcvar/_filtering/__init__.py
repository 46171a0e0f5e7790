"""Weights, resampling, and one step of a particle filter."""
