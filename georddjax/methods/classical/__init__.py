"""Local linear, bias-aware and polynomial regressions, and the stacked one of many borders."""
