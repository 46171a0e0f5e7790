"""Forward-filtering backward-smoothing (FFBS), with the variance of its estimates."""
