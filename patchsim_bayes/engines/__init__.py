"""A `System` goes in. Trajectories, log densities and particle filters come out, as `interface` sets out."""
