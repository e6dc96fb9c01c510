"""The steps from a design to tables, and over them the two analyses and their results."""
