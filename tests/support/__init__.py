"""What the tests share: small problems, dense references, and scripts for new processes."""
