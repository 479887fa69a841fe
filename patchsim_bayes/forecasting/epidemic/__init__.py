"""Runs of the model go in, and its Rt, infections, attack rate and spread come out."""
