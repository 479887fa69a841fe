"""A model and given values go in, and trajectories or a log-likelihood come out."""
