"""What is decided from runs: so far, the number of particles."""
