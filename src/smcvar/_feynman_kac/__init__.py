"""What a step of a filter is, apart from how it is looped over or batched (Del Moral, 2004)."""
