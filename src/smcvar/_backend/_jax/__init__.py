"""JAX, which needs its own control flow and keys, and keeps the programs that it compiles."""
