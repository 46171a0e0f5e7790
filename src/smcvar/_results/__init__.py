"""What the user gets back: estimates with error bars, and the reasons to distrust them."""
