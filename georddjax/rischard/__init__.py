"""The method of Rischard et al.: the cliff, its averages, tests and placebo sweeps."""
