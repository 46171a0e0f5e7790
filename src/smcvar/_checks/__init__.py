"""Tests, as the filter runs, of the assumptions that the estimators take on trust."""
