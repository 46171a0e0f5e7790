"""Weighting, twisting and resampling, and the step of a single filter that is made of them."""
