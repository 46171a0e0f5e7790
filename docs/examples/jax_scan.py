"""Error bars inside your own jax.lax.scan. The added lines are marked."""

import jax
import jax.numpy as jnp

import smcvar

data, n = jnp.sin(jnp.arange(50) / 5), 2000
tracker = smcvar.PureTracker(log_transition=lambda t, a, b: -((b - 0.9 * a) ** 2) / 2)  # added


def step(carry, inputs):
    (x, log_weights, state), (key, y) = carry, inputs
    choose, move = jax.random.split(key)
    ancestors = jax.random.choice(choose, n, (n,), p=jax.nn.softmax(log_weights))
    x = 0.9 * x[ancestors] + jax.random.normal(move, (n,))
    log_weights = -((y - x) ** 2) / 2
    state = tracker.update(state, x, log_weights, ancestors)  # added
    return (x, log_weights, state), tracker.estimate(state)  # added


@jax.jit
def run(key):
    keys = jax.random.split(key, len(data) + 1)
    x = jax.random.normal(keys[0], (n,))
    log_weights = -((data[0] - x) ** 2) / 2
    state = tracker.init(x, log_weights, rng=keys[1])  # added
    return jax.lax.scan(step, (x, log_weights, state), (keys[2:], data[1:]))[1]


estimate = jax.tree.map(lambda series: series[-1], run(jax.random.key(0)))
print(estimate)
