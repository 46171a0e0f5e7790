"""What the user passes in: series, states and settings, converted and checked."""
