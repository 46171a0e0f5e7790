"""Error bars for a loop that uses torch.distributions and autograd. The added lines are marked."""

import torch
from torch.distributions import Categorical, Normal

import smcvar

torch.manual_seed(0)
data, n = torch.sin(torch.arange(50) / 5), 2000
phi = torch.tensor(0.9, requires_grad=True)


def transition(x_prev):
    return Normal(phi * x_prev, 1.0)


tracker = smcvar.Tracker(log_transition=lambda t, a, b: transition(a).log_prob(b), rng=0)  # added
x, ancestors = torch.randn(n), None
for t, y in enumerate(data):
    if t > 0:
        ancestors = Categorical(logits=Normal(x, 1.0).log_prob(data[t - 1])).sample((n,))
        x = transition(x[ancestors]).rsample()
    tracker.update(x, Normal(x, 1.0).log_prob(y), ancestors)  # added

estimate = tracker.estimate()  # added
print(estimate)
