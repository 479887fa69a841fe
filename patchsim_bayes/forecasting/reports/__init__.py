"""Runs of the model go in, and sample paths of what will be reported come out."""
