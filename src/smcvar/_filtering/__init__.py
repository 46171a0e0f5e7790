"""This package has the weights, the resampling schemes, and one step of a particle filter."""
