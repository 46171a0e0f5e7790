"""What the user passes in, converted and checked once, so that later layers can trust it."""
