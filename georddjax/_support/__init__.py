"""What every layer shares, and that knows no statistics."""
