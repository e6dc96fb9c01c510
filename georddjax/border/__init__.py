"""Inference at a border: the cliff, its averages, tests and placebo sweeps."""
