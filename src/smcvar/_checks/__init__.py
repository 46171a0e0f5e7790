"""Check, as the filter runs, the assumptions that the estimators have to take on trust."""
