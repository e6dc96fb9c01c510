"""Reading the files that analysts have."""
