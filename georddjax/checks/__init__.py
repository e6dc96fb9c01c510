"""Each check once: a function from any method and a sample to a table."""
