"""Draws, predictions and findings go in, and tables, plots, the report and the result folder come out."""
