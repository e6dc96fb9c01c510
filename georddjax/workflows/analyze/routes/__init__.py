"""How regions reach the formulas: as they are, merged by place, or approximately."""
