"""This package defines what the user gets back: estimates, their flags, and the warnings."""
