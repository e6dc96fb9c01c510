"""Rasters to the table of their cells near a border."""
