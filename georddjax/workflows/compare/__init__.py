"""Several methods, outcomes, windows and groups in one table."""
