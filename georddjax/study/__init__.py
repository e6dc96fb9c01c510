"""Data frames in; tables, figures and reports out."""
