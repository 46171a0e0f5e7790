"""What the user gets back: estimates, the flags that qualify them, and their warning."""
