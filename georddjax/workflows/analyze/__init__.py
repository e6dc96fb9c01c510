"""The tables of the method of Rischard et al., beside the robust estimate."""
