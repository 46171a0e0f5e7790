"""This package converts and checks what the user passes in: series, states and settings."""
