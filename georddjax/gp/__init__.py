"""Gaussian processes over regions: the model, its likelihood, fitting and prediction."""
