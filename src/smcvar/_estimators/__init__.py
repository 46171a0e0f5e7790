"""Each variance estimator is a frozen set of options, whose private methods are pure functions."""
