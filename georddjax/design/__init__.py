"""From frames to a design and its arrays: projections, regions and columns."""
