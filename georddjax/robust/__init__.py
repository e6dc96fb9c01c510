"""An estimate of the jump that does not lean on one fitted model."""
