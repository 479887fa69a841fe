"""The engine that defines what a model means: torchdiffeq inside a plain Pyro model."""
