"""A `Method` for each way to estimate a jump from a sample. They know nothing of checks."""
