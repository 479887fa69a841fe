"""Several models' forecasts go in, and their weights and combination come out."""
