"""Draws of the parameters go in, and predictions, epidemic summaries and scores come out."""
