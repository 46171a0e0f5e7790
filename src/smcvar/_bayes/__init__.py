"""Finds the posterior of a model's parameters, by adaptive importance sampling.

The particle likelihood is unbiased, so importance sampling with it is exact (Tran and others, 2013;
Vihola, Helske and Franks, 2020). The parameters are mapped to coordinates z in which the prior is
standard normal (`priors`). Rounds of points are drawn from mixtures of Student's laws (`mixture`),
which are fitted to the points so far (`adapting`). The `sampler` decides when they are good enough,
and what N to use. `paths` draws the hidden states.
"""
