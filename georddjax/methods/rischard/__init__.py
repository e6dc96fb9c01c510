"""The method of Rischard et al. (2021) on a sample: its routes, its fit and its tables."""
