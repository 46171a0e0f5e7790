"""Error bars for a loop that someone else runs."""
