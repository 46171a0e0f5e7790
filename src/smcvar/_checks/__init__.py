"""Checks, made as the filter runs, of what the estimators have to take on trust."""
