"""Draws of the parameters go in, and runs of the model at them come out, a chunk at a time."""
