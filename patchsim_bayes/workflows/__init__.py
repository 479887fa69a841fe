"""Whole jobs, such as a fit or a backtest: a `Project` goes in, and one of the `results` comes out."""
