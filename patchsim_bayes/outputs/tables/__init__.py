"""Predictions and draws go in, and tidy DataFrames and their CSV come out."""
