"""A `System` goes in, and its infections, R0, Rt and default priors come out."""
