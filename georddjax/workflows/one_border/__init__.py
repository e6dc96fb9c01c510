"""The estimate at one border, with or without the method of Rischard et al. beside it."""
