"""Local polynomials in the signed distance, with their bandwidths and errors."""
