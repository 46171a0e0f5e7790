"""JAX needs its own control flow and random keys, and a cache of its compiled programs."""
