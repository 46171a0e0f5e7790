"""This package gives error bars to a filter loop that someone else runs."""
