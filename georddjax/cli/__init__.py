"""The `georddjax` command."""
