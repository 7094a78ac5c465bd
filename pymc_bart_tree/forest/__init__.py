"""The prior, the stored forest, its format and its evaluation."""
