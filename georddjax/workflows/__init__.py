"""A folder for each call that takes frames."""
