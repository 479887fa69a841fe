"""Fits and forecasts go in, and backtests, scores, comparisons or simulation-based calibration come out."""
