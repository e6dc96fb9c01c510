"""What the values of a column mean: ids, yes and no, times, categories and roles."""
