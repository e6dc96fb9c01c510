"""The steps for many borders at once, and `analyze_borders` over them."""
