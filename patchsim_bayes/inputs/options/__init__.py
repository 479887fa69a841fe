"""The keys that say how to solve, fit, forecast and backtest go in, and frozen options come out."""
