"""Whole jobs: a fit, a backtest, a scoring."""
