"""Forecasts and what happened go in, and scores come out, with a baseline to hold them against."""
