"""From a model description to trajectories and log densities. No engine knows a sampler."""
