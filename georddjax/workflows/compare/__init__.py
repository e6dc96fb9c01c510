"""The table of a paper: several outcomes, groups, windows and methods."""
