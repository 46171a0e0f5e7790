"""Error bars for a filter loop that someone else runs."""
