"""Functions and arrays go in, and out come the cached code and the records that kernels use."""
