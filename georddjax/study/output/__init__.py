"""Writing results: tables, a report and stored models."""
