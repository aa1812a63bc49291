"""Standard errors, resampling, and how far a test can be trusted."""
