"""The variance estimators: frozen settings, whose private methods are pure steps."""
