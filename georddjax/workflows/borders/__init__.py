"""One border's steps, mapped over all pairs of adjacent regions."""
