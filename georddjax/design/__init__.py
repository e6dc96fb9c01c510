"""Geography alone: projections, regions, the border, and the side of each unit."""
